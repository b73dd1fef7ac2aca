name: microgrid-simplified
description: Resilient schedule of the 33-bus microgrid, with one storage unit and no operating rules
task:
  kind: microgrid    # microgrid-complete spells out the assets and scenarios
  rules:
    idle_storage: [2]
