name: resonance
description: An accepted region in two parts
task:
  kind: custom
  simulator: {function: "simulators.py:resonance"}
  accept: damping >= 0.05
  decisions:
    gain: [0, 1]
    lead: [0, 1]
  instances:
    strength: [0.4, 1.1]
  minimise: 1 + gain + lead
budget: {simulations: 200}
certify: {max_failure_rate: 0.01}
