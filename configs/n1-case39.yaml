name: n1-case39
description: N-1 secure dispatch of the IEEE 39-bus network, against the exact LP
task:
  kind: n1_dispatch
  network: case39
  line_limit_mw: 2000        # assumed: feasible over the whole load range
  transformer_limits: false  # assumed
  exempt: [23-36]            # a generator's connection, which the case lists as a line
  redispatch_mw: 100
  sampling: uniform
  generators:                # Table I of Cremer et al., by bus
    30: {min_mw: 0, max_mw: 1040, cost_per_mwh: 30}
    31: {min_mw: 0, max_mw: 4000, cost_per_mwh: 35}
    32: {min_mw: 0, max_mw: 725, cost_per_mwh: 24}
    33: {min_mw: 0, max_mw: 652, cost_per_mwh: 26}
    34: {min_mw: 0, max_mw: 508, cost_per_mwh: 32}
    35: {min_mw: 0, max_mw: 687, cost_per_mwh: 34}
    36: {min_mw: 0, max_mw: 580, cost_per_mwh: 42}
    37: {min_mw: 0, max_mw: 564, cost_per_mwh: 44}
    38: {min_mw: 0, max_mw: 865, cost_per_mwh: 46}
    39: {min_mw: 0, max_mw: 1100, cost_per_mwh: 48}
data:    {samples: 20000}
learn:   {model: tree, trials: 8, folds: 3}
refine:  {rounds: 6, instances: 2000, cuts: 64}
margin:  {trials: 12, instances: 2000}
certify: {instances: 10000, max_failure_rate: 0.01, confidence: 0.95}
