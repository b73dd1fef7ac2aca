name: pypsa-feeder
description: The AC limits of a feeder, for a PyPSA model that knows only linear flows
task:
  kind: custom
  simulator: {function: feeder.py:simulate}
  accept: converged and 0.95 <= voltage_pu <= 1.05 and loading <= 1
  decisions:
    solar_mw: [0, 8]
    wind_mw: [0, 5]
    battery_mw: [-3, 3]
  # The limits are learnt where the study's decisions lie, so its instances cover the day's hours.
  instances:
    load_share: [0.4, 1.0]
    sun: {low: 0, high: 1, simulated: false}
    wind: {low: 0, high: 1, simulated: false}
    charge: {low: 0, high: 1, simulated: false}
  constraints: [solar_mw <= 8 * sun, wind_mw <= 5 * wind, battery_mw <= 3 * charge]
  maximise: solar_mw + wind_mw + battery_mw - losses_mw
budget: {simulations: 40}
certify: {max_failure_rate: 0.05}
engine: {kind: inline}
