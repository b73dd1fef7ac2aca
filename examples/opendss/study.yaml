name: village-solar
description: Most solar power that an unbalanced village feeder exports, by OpenDSS
task:
  kind: custom
  simulator:
    function: power_flow.py:simulate
    timeout_s: 60
  files: [village.dss]
  accept: converged and 0.94 <= voltage_pu <= 1.06 and loading_percent <= 100
  decisions:
    school_kw: [0, 150]
    mill_kw: [0, 80]
    farm_kw: [0, 60]
    cottages_kw: [0, 20]
    farm_kvar: [-25, 25]
  instances:
    load_share: [0.2, 0.9]
    grid_pu: [0.99, 1.02]
  maximise: export_kw
budget: {simulations: 200}
certify: {instances: 500, max_failure_rate: 0.01}
