name: collapse
description: The limit that binds is a collapse, where there is nothing to measure
task:
  kind: custom
  simulator: {function: "simulators.py:collapse"}
  accept: converged and current_pu <= 9
  decisions:
    local_mw: [0, 3]
    local_mvar: [0, 2]
  instances:
    load_mw: [3, 4]
  minimise: 100 * load_mw + 70 * local_mw + 45 * local_mvar
budget: {simulations: 400}
certify: {max_failure_rate: 0.02}
