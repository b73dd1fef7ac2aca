name: shedding
description: An output that rests on its limit, and saturates
task:
  kind: custom
  simulator: {function: "simulators.py:shedding"}
  accept: shed_mw <= 0
  decisions:
    reserve_mw: [10, 150]
    inertia_s: [2, 9]
  instances:
    infeed_mw: [30, 60]
    damping: [0.5, 1.5]
  minimise: 10 * reserve_mw + 120 * inertia_s
budget: {simulations: 150}
certify: {max_failure_rate: 0.01}
