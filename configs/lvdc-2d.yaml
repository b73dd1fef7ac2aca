name: lvdc-2d
description: The stability map of a DC grid over its two droop factors, with point, square and box
task:
  kind: lvdc
  constants:                 # assumed: a grid on which both droop factors matter
    c_ac_f: 2.8e-4
    c_pv_f: 4.0e-4
    esr_ac_ohm: 7.6e-3
    esr_pv_ohm: 3.1e-3
    fc_ac_hz: 1600
    fc_pv_hz: 4900
    n_ac: 6.8
    n_pv: 3.7
    l_ac_m: 170
    l_pv_m: 150
    l_load1_m: 140
    l_load2_m: 130
  reserve_db: 0.1
  reserve_deg: 0.3
  start: {k_ac: 0.4, k_pv: 0.4}
  boxes: {margin: 0.1, work: 2}
  paper: {work: 4, milp_trees: 10}
data: {samples: 6000}
learn:
  trials: 4
  folds: 1
  params: {n_estimators: 50, max_depth: 14, criterion: entropy, max_features: 1.0}
refine:  {rounds: 2, instances: 150, margin: 0.2}
margin:  {search: sweep, trials: 5, high: 0.48, instances: 600}
certify: {instances: 1000, max_failure_rate: 0.01, confidence: 0.95}
