name: transient-export
description: Most export from a generator that stays in step after a fault, by an external program
task:
  kind: custom
  simulator:
    command: ["{python}", swing.py, "{input}", "{output}"]
    format: csv
    batch: 200
    timeout_s: 60
    retries: 1
  accept: state == stable
  decisions:
    power_pu: [0.2, 1.6]
    excitation_pu: [1.0, 1.3]
  instances:
    clearing_s: [0.08, 0.25]
  maximise: 100 * power_pu - 40 * excitation_pu
# The stable region is not convex, so a small network learns it in place of planes and a tree.
learn: {model: mlp, params: {layers: 1, width: 6, solver: lbfgs, alpha: 0.3}}
refine: {rounds: 3, cuts: 0, instances: 40, neighbours: 5}
margin: {trials: 4, instances: 100, low: 2, high: 20}
certify: {instances: 300, max_failure_rate: 0.02}
engine: {max_concurrent_simulations: 2, max_simulations: 10000}
