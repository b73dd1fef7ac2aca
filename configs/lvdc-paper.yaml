name: lvdc-paper
description: Gutina et al.'s 1,000-tree forest of a DC grid, their three queries, and our checks
seed: 1
task:
  kind: lvdc
  training_loads: sampled
  decision_work: 1
  boxes: {margin: 0.3, refit: false, work: 40}
  paper: {work: 120}
data: {samples: 49000}
learn:                       # Section 5.3 of the paper
  trials: 0
  test_share: 0.3
  params:
    n_estimators: 1000
    min_samples_leaf: 11
    max_depth: 20
    criterion: entropy
    max_features: sqrt
refine:  {rounds: 0}         # the forest stays the paper's, so only the margin protects
margin:  {trials: 3, low: 0.4, high: 0.485, instances: 80}
certify: {instances: 200, max_failure_rate: 0.05, confidence: 0.95}
solve:   {batch: 10, time_limit_s: 300}
