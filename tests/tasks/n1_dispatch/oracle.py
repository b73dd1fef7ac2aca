"""The study's definition, written the plain way: bus angles, one LP for each outage."""

from functools import cache
from importlib.resources import files

import numpy as np
import pandas as pd
import yaml
from orchestrator_tasks.n1_dispatch.settings import N1Settings
from orchestrator_tasks.n1_dispatch.task import N1Dispatch
from orchestrator_tasks.network import load_network
from scipy import sparse
from scipy.optimize import linprog


@cache
def bundled(name="n1-case39", **changes):
    study = yaml.safe_load((files("orchestrator_configs") / f"{name}.yaml").read_text())
    return N1Dispatch(N1Settings(**{**study["task"], **changes}))


def sampled(task, count, seed=0):
    asking = task.sample(count, np.random.default_rng(seed))
    try:
        points = next(asking)
        while True:
            points = asking.send(pd.concat([points, task.simulator.simulate(points)], axis=1))
    except StopIteration as end:
        return end.value


class Oracle:
    """It shares no flow factors with the task. Variables of a case: outputs, angles, flows."""

    def __init__(self, task):
        self.system = system = task.system
        self.network = network = load_network(task.settings.network)
        names, count = list(network.branches.name), len(network.buses)
        self.limits = np.full(len(names), np.inf)
        self.limits[[names.index(name) for name in system.branches]] = system.limit_mw
        self.outages = [names.index(system.branches[at]) for at in system.outages]
        self.units, self.loads = (
            np.eye(count)[:, [network.bus(int(column.split("_")[1])) for column in columns]]
            for columns in (system.generators, system.loads)
        )
        self._matrices = {}

    def equations(self, lost, loads):
        branches, base = self.network.branches, self.network.base_mva
        susceptance = (np.arange(len(branches)) != lost) / (
            branches.impedance_pu.imag * branches.tap
        )
        if lost not in self._matrices:
            incidence = self.network.incidence
            self._matrices[lost] = sparse.block_array(
                [
                    [sparse.csr_array(self.units), None, -incidence.T],
                    [
                        None,
                        sparse.diags_array(susceptance) @ incidence,
                        -sparse.eye_array(len(branches)),
                    ],
                ]
            )
        drawn = self.loads @ loads + self.network.buses.shunt_pu.real * base
        return self._matrices[lost], np.r_[
            drawn, susceptance * np.radians(branches.shift_deg) * base
        ]

    def bounds(self, low, high, tolerance):
        free = np.full(len(self.network.buses), np.inf)
        limits = self.limits + tolerance
        return np.c_[np.r_[low, -free, -limits], np.r_[high, free, limits]]

    def survives(self, point, lost):
        system = self.system
        outputs, loads = np.split(point, [len(system.generators)])
        reach = 1e-7 if lost is None else system.redispatch_mw
        low = np.maximum(system.min_mw, outputs - reach)
        high = np.minimum(system.max_mw, outputs + reach)
        matrix, right = self.equations(lost, loads)
        bounds = self.bounds(low, high, 0.001)
        if lost is not None and self.network.islands([lost]).any():
            # The islands may miss their balance by the tolerance: let that much cross the gap.
            matrix, right = self.equations(None, loads)
            bounds[len(bounds) - len(self.limits) + lost] = -0.001, 0.001
        return linprog(np.zeros(len(bounds)), A_eq=matrix, b_eq=right, bounds=bounds).status == 0

    def secure(self, point):
        return all(self.survives(point, lost) for lost in [None, *self.outages])

    def least_cost(self, loads, prices):
        """The whole security-constrained LP at once."""
        system, cases = self.system, [None, *self.outages]
        matrices, rights = zip(*(self.equations(lost, loads) for lost in cases), strict=True)
        outputs = sparse.eye_array(len(prices), matrices[0].shape[1])
        moves = sparse.kron(np.c_[-np.ones(len(cases) - 1), np.eye(len(cases) - 1)], outputs)
        result = linprog(
            np.r_[prices, np.zeros(moves.shape[1] - len(prices))],
            A_ub=sparse.vstack([moves, -moves]),
            b_ub=np.full(2 * moves.shape[0], system.redispatch_mw),
            A_eq=sparse.block_diag(matrices),
            b_eq=np.concatenate(rights),
            bounds=np.tile(self.bounds(system.min_mw, system.max_mw, 0), (len(cases), 1)),
        )
        return result.fun if result.status == 0 else np.nan
