name: lvdc
description: Stable designs of a low-voltage DC grid with 14 parameters, and ranges that stay stable
seed: 3
task:
  kind: lvdc
  learn_surplus: true        # four networks learn by how much both margins pass
  log_share: 0.25
  boxes: {margin: 0.0, refit: false, samples: 1000}
  paper: {work: 4}
data: {samples: 480000}
learn:   {trials: 0, test_share: 0.01, params: {layers: 4, epochs: 40, learning_rate: 0.005}}
refine:  {rounds: 2, instances: 10000, margin: 0.0, max_added: 6000, neighbours: 10}
margin:  {trials: 4, low: 0.013, high: 0.02, instances: 5000}
certify: {instances: 10000, max_failure_rate: 0.01, confidence: 0.95, attempts: 2}
solve:   {batch: 100}
