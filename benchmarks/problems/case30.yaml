name: case30
description: AC dispatch on 30 buses by PYPOWER, at assumed prices that make the lines bind
task:
  kind: custom
  simulator: {function: "case30.py:simulate"}
  accept: converged and 0.95 <= voltage_pu <= 1.05 and loading <= 1 and 0 <= slack_mw <= 80
  decisions:
    gen_2_mw: [0, 80]
    gen_22_mw: [0, 50]
    gen_27_mw: [0, 55]
    gen_23_mw: [0, 30]
    gen_13_mw: [0, 40]
    voltage_set_pu: [1.0, 1.05]
  instances:
    load_share: [0.6, 0.9]
    price: {low: 25, high: 60, simulated: false}
  minimise: >-
    price * slack_mw + 45 * gen_2_mw + 30 * gen_22_mw + 20 * gen_27_mw + 25 * gen_23_mw
    + 35 * gen_13_mw
budget: {simulations: 200}
certify: {max_failure_rate: 0.01}
