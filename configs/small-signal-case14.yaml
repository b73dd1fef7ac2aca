name: small-signal-case14
description: Dispatch of the IEEE 14-bus network under AC N-1 security and a 3 % damping ratio
seed: 1
task:
  kind: small_signal
  network: case14
  min_damping: 0.03
  exempt_outages: [7-8, 6-13]
  rating_factor: 1.3
  ratings_mva:                  # assumed, from PGLib-OPF v23.07 (CC BY 4.0): case14 has none
    {1-2: 472, 1-5: 128, 2-3: 145, 2-4: 158, 2-5: 161, 3-4: 160, 4-5: 664, 4-7: 141, 4-9: 53,
     5-6: 117, 6-11: 134, 6-12: 104, 6-13: 201, 7-8: 167, 7-9: 267, 9-10: 325, 9-14: 99,
     10-11: 141, 12-13: 99, 13-14: 76}
  slack_reactive_limits: false  # assumed: the case's 0 to 10 Mvar is a placeholder
  generators:                   # assumed: each reactive limit moves out by 25 % of its range
    1: {machine: large, voltage_pu: 1.06}
    2: {machine: medium, voltage_pu: 1.045, min_mvar: -62.5, max_mvar: 72.5}
    3: {machine: medium, voltage_pu: 1.01, min_mvar: -10, max_mvar: 50}
    6: {machine: small, voltage_pu: 1.02, min_mvar: -13.5, max_mvar: 31.5}
    8: {machine: small, voltage_pu: 1.01, min_mvar: -13.5, max_mvar: 31.5}
  machines:                     # assumed, from Milano's PSAT case d_014_dyn_l10
    large:
      {rating_mva: 615, ra: 0, starting_time_s: 10.296, ka: 200, kf: 0.002, te_s: 0.2,
       xd: [0.8979, 0.2998, 0.23], td_s: [7.4, 0.03], xq: [0.646, 0.646, 0.4], tq_s: [1, 0.033]}
    medium:
      {rating_mva: 60, ra: 0.0031, starting_time_s: 13.08, ka: 20, kf: 0.001, te_s: 1.98,
       xd: [1.05, 0.185, 0.13], td_s: [6.1, 0.04], xq: [0.98, 0.36, 0.13], tq_s: [0.3, 0.099]}
    small:
      {rating_mva: 25, ra: 0.0014, starting_time_s: 10.12, ka: 20, kf: 0.001, te_s: 0.7,
       xd: [1.25, 0.232, 0.12], td_s: [4.75, 0.06], xq: [1.22, 0.715, 0.12], tq_s: [1.5, 0.21]}
# It runs on a budget of simulations. `--set learn.model=pruned_mlp` trains the paper's classifier.
