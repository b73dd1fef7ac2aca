name: taps
description: Integer decisions, a mapping of voltages, and losses in the objective
task:
  kind: custom
  simulator: {function: "simulators.py:taps"}
  accept: 0.95 <= voltage_pu <= 1.04 and current_pu <= 6
  decisions:
    tap: {low: -3, high: 3, integer: true}
    bank: {low: 0, high: 1, integer: true}
    solar_3_mw: [0, 5]
    solar_6_mw: [0, 3]
    solar_8_mw: [0, 3]
    solar_8_mvar: [-1, 1]
  instances:
    load_share: [0.3, 1.0]
  maximise: solar_3_mw + 1.1 * solar_6_mw + 1.2 * solar_8_mw - 2 * losses_mw + 0.05 * tap
budget: {simulations: 150}
certify: {max_failure_rate: 0.01}
