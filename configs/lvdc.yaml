name: lvdc
description: Stable designs of a low-voltage DC grid with 14 parameters, and ranges that stay stable
task:
  kind: lvdc
  reserve_db: 2
  reserve_deg: 4
  decision_work: 0.1
  boxes: {margin: 0.3, work: 2, samples: 400}
  paper: {work: 4}
data: {samples: 20000}
learn:
  trials: 3
  folds: 1
  params: {n_estimators: 30, max_depth: 16, criterion: entropy, max_features: 0.3}
refine:  {rounds: 2, instances: 150, margin: 0.4, max_added: 200, neighbours: 3}
margin:  {trials: 4, low: 0.4, high: 0.49, instances: 200}
certify: {instances: 600, max_failure_rate: 0.02, confidence: 0.95, attempts: 2}
