name: envelopes
description: Export limits for 24 homes by half hour, safe however they are used, by OpenDSS
task:
  kind: custom
  simulator: {function: street/power_flow.py:simulate}
  files: [street/street.dss, street/homes.csv]
  accept: converged and 216 <= voltage_v <= 253 and current_a <= 190
  decisions:
    export_kw: {table: street/homes.csv, names: home, low: 1, high: inverter_kw, envelope_from: 0}
  instances:                         # the forecasts for one half hour
    load_kw: [0.2, 2]                # of an average home
    grid_pu: [1.01, 1.05]
  draw: street/power_flow.py:draw    # any half hour of any day
  unknowns:
    load_error: {sd: 0.2, size: 3}   # by phase, as a share of the forecast
    grid_error_pu: {sd: 0.004}
  maximise: sum(export_kw)
budget: {simulations: 400}
certify: {max_failure_rate: 0.05}
