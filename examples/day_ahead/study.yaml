name: day-ahead
description: A battery's most profitable day that keeps a village's voltages, by OpenDSS
task:
  kind: custom
  simulator: {function: battery.py:simulate, outputs: {export_kw: float}}
  files: [../opendss/village.dss]
  accept: converged and 0.93 <= voltage_pu <= 1.05
  decisions:
    battery_kw: [-80, 80]
    solar_kw: [0, 120]
  instances:  # their ranges come from the history
    load_share:
    sun_kw: {simulated: false}
    price: {simulated: false}
  periods: 24
  model: battery.py:build
  history: days.csv  # made up: 150 days of seeded random weather, load and prices
budget: {simulations: 300}
certify: {max_failure_rate: 0.05}
