name: microgrid-simplified
description: Resilient schedule of the 33-bus microgrid, with one storage unit and no operating rules
task:
  kind: microgrid    # microgrid-complete spells out the assets
  deviations:
    shortage: {load: 1.1, renewables: 0.9}
    surplus:  {load: 0.9, renewables: 1.1}
  outages:
    connected: {}
    main grid lost: {main_grid: true}
    line 2-3 lost: {branches: [2-3]}
  rules:
    idle_storage: [2]
  unseen:                    # assumed: factors on the profile, for the certificate's 60 days
    {load: [0.8, 1.05], pv: [0.2, 2], wind: [0, 6], price: [0.6, 1.6]}
