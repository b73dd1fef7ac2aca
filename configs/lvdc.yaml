name: lvdc
description: Stable designs of a low-voltage DC grid with 14 parameters, and ranges that stay stable
task:
  kind: lvdc
data: {samples: 20000}
learn:
  trials: 0
  params: {n_estimators: 40, max_depth: 16, min_samples_leaf: 8, max_features: 0.4}
refine:  {rounds: 2, instances: 200, margin: 0.3, max_added: 300, neighbours: 3}
margin:  {search: sweep, trials: 4, high: 0.49, instances: 200}
certify: {instances: 300, max_failure_rate: 0.01, confidence: 0.95}
