name: collapse
description: The limit that binds is a collapse, where there is nothing to measure
task:
  kind: custom
  simulator: {function: "simulators.py:collapse"}
  accept: converged and current_pu <= 9
  decisions:
    near_mw: [0, 2]
    far_mw: [0, 2]
    far_mvar: [0, 1]
  instances:
    load_mw: [2, 3]
  minimise: 100 * load_mw + 30 * near_mw + 70 * far_mw + 40 * far_mvar
budget: {simulations: 400}
certify: {max_failure_rate: 0.02}
