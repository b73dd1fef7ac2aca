name: toy
task:
  kind: custom
  simulator: {function: "simulator.py:simulate"}
  accept: flow <= 0.6
  decisions: {x: [0, 1], y: {low: 0, high: 2, simulated: false}}
  instances: {load: [0.8, 1.2]}
  minimise: x + 2 * y
  constraints: [x + y == load]
data: {samples: 100}
learn: {trials: 0}
refine: {rounds: 1, instances: 10, cuts: 0}
margin: {value: 0.05}
certify: {instances: 40, max_failure_rate: 0.1, attempts: 1}
promote: {instances: 20}
