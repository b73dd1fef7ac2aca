name: n1-case118
description: N-1 secure dispatch of the IEEE 118-bus network, with assumed limits
task:
  kind: n1_dispatch
  network: case118
  # The case has no real ratings, so these three are assumed. Its generators and costs are its own.
  line_limit_mw: 175
  transformer_limits: false
  redispatch_mw: 20          # with 54 units, 100 MW each would cure nearly every overload
  exempt: [12-117, 68-116]   # radial feeds of loads that no dispatch can supply without them
  sampling: rays
data:    {samples: 10000}
learn:   {model: tree, trials: 4, folds: 3}
refine:  {rounds: 12, instances: 250, cuts: 20, max_added: 50}
margin:  {trials: 8, instances: 1000}
certify: {instances: 3000, max_failure_rate: 0.01, confidence: 0.95}
solve:   {batch: 125}
