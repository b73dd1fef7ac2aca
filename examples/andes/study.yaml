name: generator-trip
description: Cheapest dispatch whose frequency and voltages ride through a generator trip, by ANDES
task:
  kind: custom
  simulator:
    function: generator_trip.py:simulate
    timeout_s: 300  # on its first use, ANDES generates code for its models
  accept:
    - survived
    - nadir_hz >= 59.6
    - lowest_voltage_pu >= 0.93
    - 35 <= gen_1_mw <= 100
  decisions:
    gen_2_mw: [10, 80]
    gen_3_mw: [10, 60]
    gen_6_mw: [32, 60]
    gen_8_mw: [32, 60]
  instances:
    load_share: [0.9, 1.1]
    inertia_share: [0.6, 1.0]
  minimise: 30 * gen_1_mw + 10 * gen_2_mw + 45 * gen_3_mw + 55 * gen_6_mw + 60 * gen_8_mw
budget: {simulations: 80}
certify: {instances: 100, max_failure_rate: 0.05}
