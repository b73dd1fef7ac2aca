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
engine: {max_concurrent_simulations: 2, max_simulations: 30000}
