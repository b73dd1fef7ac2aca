name: microgrid-complete
description: Resilient schedule of the 33-bus microgrid, with two storage units and operating rules
task:
  kind: microgrid
  network: case33bw
  # profile: tomorrow.csv    # hour, load_factor, buy_price, sell_price, pv_factor, wind_factor
  generators:                # Table 1 of Spiegel and Strasser
    - {bus: 8, min_mw: 0.5, max_mw: 2.1, cost_per_mwh: 90}
    - {bus: 13, min_mw: 0.5, max_mw: 1.69, cost_per_mwh: 90}
    - {bus: 16, min_mw: 0.5, max_mw: 1.69, cost_per_mwh: 90}
    - {bus: 25, min_mw: 0.5, max_mw: 2.36, cost_per_mwh: 90}
  storage:                   # the sites of storage, PV and wind are assumed
    - {bus: 30, power_mw: 1, capacity_mwh: 0.9, efficiency: 0.9}
    - {bus: 20, power_mw: 1, capacity_mwh: 0.9, efficiency: 0.9}
  pv:   [{bus: 11, rating_mva: 0.1}, {bus: 22, rating_mva: 0.1}]
  wind: [{bus: 14, rating_mva: 0.2}, {bus: 31, rating_mva: 0.2}]
  deviations:
    shortage: {load: 1.1, renewables: 0.9}
    surplus:  {load: 0.9, renewables: 1.1}
  outages:
    connected: {}
    main grid lost: {main_grid: true}
    line 2-3 lost: {branches: [2-3]}
  rules:
    must_run:
      - {generator: 3, hours: [8, 9, 10, 11, 12, 13, 14, 15, 16], min_mw: 0.5}
    max_charging_starts: 1
    reserve: true
  seeds: 1                   # the paper repeats the trees 32 times
  unseen:                    # assumed: factors on the profile, for the certificate's 60 days
    {load: [0.8, 1.05], pv: [0.2, 2], wind: [0, 6], price: [0.6, 1.6]}
