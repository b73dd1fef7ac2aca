name: demo
description: Most solar power on a 20 kV feeder, decided on forecasts of load and wind, by OpenDSS
task:
  kind: custom
  simulator: {function: valley/power_flow.py:simulate}
  files: [valley/valley.dss]
  accept: converged and 0.95 <= voltage_pu <= 1.04 and loading_percent <= 100
  decisions:                      # set points of the solar parks
    town_mw: [0, 8]
    quarry_mw: [0, 6]
    lake_mw: [0, 6]
    lake_mvar: [-1.5, 1.5]
  instances:                      # the forecasts
    load_mw: [2, 6]
    wind_mw: [0, 4]
  unknowns:                       # their errors, which show only after the decision
    load_error: {sd: 0.08}
    wind_error_mw: {sd: 0.4}
  maximise: town_mw + quarry_mw + lake_mw
budget: {simulations: 150}
equations: {count: 4}
certify: {max_failure_rate: 0.05, attempts: 2}
