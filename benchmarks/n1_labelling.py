"""N-1 labelling against one LP for each outage, on training samples and on the boundary."""

import sys
from functools import partial
from importlib.resources import files

import numpy as np
import pandas as pd
import yaml
from orchestrator_tasks.n1_dispatch.settings import N1Settings
from orchestrator_tasks.n1_dispatch.task import N1Dispatch

from benchmarks._measure import target, timed
from orchestrator.solver.matrix import LinearProgram


def sample(task: N1Dispatch, count: int) -> pd.DataFrame:
    asking = task.sample(count, np.random.default_rng(0))
    try:
        points = next(asking)
        while True:
            points = asking.send(points.join(task.simulator.simulate(points)))
    except StopIteration as end:
        return end.value


def near_boundary(task: N1Dispatch, rows: pd.DataFrame, count: int) -> pd.DataFrame:
    """The last midpoints of bisections between secure and insecure rows, within 1e-6 MW."""
    columns = list(task.simulator.inputs)
    inside, outside = (
        rows[columns][side].to_numpy()[:count] for side in (rows.secure, ~rows.secure)
    )
    for _ in range(32):
        middle = pd.DataFrame((inside + outside) / 2, columns=columns)
        secure = task.simulator.simulate(middle).to_numpy()
        inside, outside = np.where(secure, middle, inside), np.where(secure, outside, middle)
    return middle


def fresh_lps(task: N1Dispatch, rows: pd.DataFrame) -> list[bool]:
    """HiGHS on flow factors, a new LP for each outage until one fails."""
    system, tolerance = task.system, task.settings.tolerance_mw
    return [
        (np.abs(system.flows(outputs, loads)) <= system.limit_mw + tolerance).all()
        and all(
            task.simulator.survives(outputs, loads, outage, tolerance)
            for outage in range(len(system.outages))
        )
        for outputs, loads in _points(task, rows)
    ]


def kept_programs(task: N1Dispatch) -> list[LinearProgram]:
    system = task.system
    zeros, rows = np.zeros(len(system.generators)), np.zeros(1 + len(system.branches))
    return [
        LinearProgram(
            zeros,
            np.vstack([zeros + 1, system.after(outage, system.by_generator)]),
            (rows, rows),
            (zeros, zeros),
        )
        for outage in range(len(system.outages))
    ]


def warm_lps(task: N1Dispatch, programs: list[LinearProgram], rows: pd.DataFrame) -> list[bool]:
    """The same, with each outage's LP kept and re-solved from its last basis."""
    system, tolerance, labels = task.system, task.settings.tolerance_mw, []
    units, constraints = np.arange(len(system.generators)), np.arange(1 + len(system.branches))
    for outputs, loads in _points(task, rows):
        intact = system.flows(outputs, loads)
        low = np.clip(system.min_mw - outputs, -system.redispatch_mw, 0)
        high = np.clip(system.max_mw - outputs, 0, system.redispatch_mw)
        secure = (np.abs(intact) <= system.limit_mw + tolerance).all()
        for outage, program in enumerate(programs):
            if not secure:
                break
            flows, limits = system.after(outage, intact), system.limits_after(outage) + tolerance
            program.bound_columns(units, low, high)
            program.bound_rows(constraints, np.r_[0, -limits - flows], np.r_[0, limits - flows])
            secure = program.solve() is not None
        labels.append(secure)
    return labels


def _points(task: N1Dispatch, rows: pd.DataFrame) -> zip:
    parts = (task.system.generators, task.system.loads)
    return zip(*(rows[list(columns)].to_numpy() for columns in parts), strict=True)


def main() -> int:
    met = True
    for name, count, compared in (("n1-case39", 20_000, 100), ("n1-case118", 2000, 20)):
        study = yaml.safe_load((files("orchestrator_configs") / f"{name}.yaml").read_text())
        task = N1Dispatch(N1Settings(**study["task"]))
        rows = sample(task, count).sample(frac=1, random_state=0)
        ours, labels = timed(partial(task.simulator.simulate, rows), repeat=3)
        fresh, by_fresh = timed(partial(fresh_lps, task, rows[:compared]))
        warm, by_warm = timed(partial(warm_lps, task, kept_programs(task), rows[:compared]))
        edge = near_boundary(task, rows, count // 10)
        on_edge, _ = timed(partial(task.simulator.simulate, edge), repeat=3)
        ours, fresh, warm = ours / count, fresh / compared, warm / compared
        print(
            f"{name}: {ours * 1e6:.3g} µs a label, {on_edge / len(edge) * 1e6:.3g} µs on the "
            f"boundary; new LPs {fresh * 1e3:.3g} ms, warm LPs {warm * 1e3:.3g} ms"
        )
        differing = (labels.secure.to_numpy()[:compared] != [by_fresh, by_warm]).sum()
        met &= target(f"{name}, labels that differ", differing, at_most=0)
        met &= target(f"{name}, against a new LP for each outage", fresh / ours, at_least=200)
        met &= target(f"{name}, against a warm LP for each outage", warm / ours, at_least=200)
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main())
