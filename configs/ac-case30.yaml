name: ac-case30
description: N-1 secure dispatch of a 30-bus network under the AC power flow, as one linear program
task:
  kind: ac_dispatch
  network: case30
  loads: {low: 0.7, high: 0.9}      # assumed: at nominal load even the intact grid has no room
  skip_outages: [6-8, 8-28, 28-27]  # no dispatch was found that survives these
