name: lvdc
description: Stable designs of a low-voltage DC grid with 14 parameters, and ranges that stay stable
seed: 1
task:
  kind: lvdc
  learn_surplus: true        # four networks learn by how much both margins pass
  log_share: 0.2
  training_loads: ends
  boxes: {margin: 0.0, refit: false, samples: 1000}
  paper: {work: 4}
data: {samples: 180000}
learn:   {trials: 0, test_share: 0.03}
refine:  {rounds: 1, instances: 8000, margin: 0.0, max_added: 5000, neighbours: 10}
margin:  {trials: 4, low: 0.014, high: 0.034, instances: 3000}
certify: {instances: 5000, max_failure_rate: 0.01, confidence: 0.95, attempts: 2}
solve:   {batch: 100}
