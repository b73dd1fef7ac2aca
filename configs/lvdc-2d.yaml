name: lvdc-2d
description: The stability map of a DC grid over its two droop factors, with point, square and box
task:
  kind: lvdc
  constants:                 # assumed: small capacitors, so that the droop factors matter
    c_ac_f: 1.2e-4
    c_pv_f: 2.0e-5
    esr_ac_ohm: 6.0e-3
    esr_pv_ohm: 6.0e-3
    fc_ac_hz: 4700
    fc_pv_hz: 2000
    n_ac: 4.5
    n_pv: 5.5
    l_ac_m: 50
    l_pv_m: 35
    l_load1_m: 80
    l_load2_m: 140
  training_loads: sampled    # as in the paper, so the vote fades where stability depends on the load
  start: {k_ac: 1.0, k_pv: 0.3}
  paper: {milp_trees: 10}
data: {samples: 10000}
learn:
  trials: 4
  params: {n_estimators: 100, criterion: entropy, max_features: 1.0}
refine:  {rounds: 2, instances: 200, margin: 0.3}
margin:  {search: sweep, trials: 6, high: 0.49, instances: 600}
certify: {instances: 1000, max_failure_rate: 0.01, confidence: 0.95}
