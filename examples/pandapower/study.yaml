name: cigre-solar
description: Most solar infeed that the CIGRE medium-voltage network takes, by pandapower
task:
  kind: custom
  simulator:
    function: power_flow.py:simulate
    timeout_s: 60
  accept: converged and voltage_max_pu <= 1.05 and loading_percent <= 100
  decisions:
    solar_6_mw: [0, 8]
    solar_11_mw: [0, 8]
  instances:
    load_share: [0.3, 0.8]
  maximise: solar_6_mw + solar_11_mw
data: {samples: 150}
refine: {rounds: 3, instances: 30, max_added: 30, cuts: 2}
margin: {trials: 4, instances: 60, low: 0.002, high: 0.03}
certify: {instances: 300, max_failure_rate: 0.02}
