name: my-study
description: Cheapest supply of a feeder that keeps its voltage and current within limits
seed: 0
task:
  kind: custom
  simulator:
    function: {file: files/0/simulator.py, name: simulate}
    timeout_s: 60.0
  accept: voltage_pu >= 0.95 and current_pu <= 5.5
  decisions:
    gas_mw: {low: 0.0, high: 4.0}
    diesel_mw: {low: 0.0, high: 3.0}
    import_mw: {low: 0.0, high: 8.0, simulated: false}
  instances:
    town_mw: {low: 2.0, high: 5.0}
    village_mw: {low: 0.5, high: 2.5}
  minimise: "40 * import_mw + 70 * gas_mw + 150 * diesel_mw"
  constraints: [import_mw + gas_mw + diesel_mw == town_mw + village_mw]
budget: {simulations: 48}
data: {max_error_rate: 0.1}
certify: {instances: 40, max_failure_rate: 0.1, confidence: 0.95, attempts: 3}
solve: {time_limit_s: 60.0, gap: 1.0e-06, batch: 100}
promote: {enabled: true, instances: 20}
engine: {kind: inline}
