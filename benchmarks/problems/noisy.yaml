name: noisy
description: Outputs with noise
task:
  kind: custom
  simulator: {function: "simulators.py:noisy"}
  accept: 0.95 <= voltage_pu <= 1.04 and current_pu <= 6
  decisions:
    solar_3_mw: [0, 5]
    solar_6_mw: [0, 3]
    solar_8_mw: [0, 3]
    solar_8_mvar: [-1, 1]
  instances:
    load_share: [0.3, 1.0]
  maximise: solar_3_mw + 1.1 * solar_6_mw + 1.2 * solar_8_mw - 2 * losses_mw
budget: {simulations: 150}
certify: {max_failure_rate: 0.01}
