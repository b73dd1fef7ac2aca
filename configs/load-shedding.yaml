name: load-shedding
description: Under-frequency load shedding on La Palma, estimated and priced in unit commitment
seed: 1
task:
  kind: load_shedding        # La Palma, unless `units`, `relays` and `days` give tables or rows
  price_per_mw: 10           # assumed: one trip in 500 h × 0.5 h without supply × 10,000 €/MWh
  other_prices_per_mw: [50]
  min_saving_percent: 1.5
  dispatches: {low_mw: 16, high_mw: 36, step_mw: 0.5, keep: 500}
data:   {samples: 30000}
learn:  {model: linear_tree, trials: 12, folds: 1}
refine: {rounds: 8, instances: 8}   # an instance is a day
certify: {max_failure_rate: 0.01}   # on 300 days that are drawn as in `task.unseen`
