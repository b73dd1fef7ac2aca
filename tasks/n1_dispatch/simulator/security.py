"""Labels dispatches as N-1 secure or not."""

import hashlib
from collections.abc import Mapping
from itertools import chain
from typing import Any, Literal

import numpy as np
import pandas as pd

from orchestrator.errors import InputError
from orchestrator.solver.matrix import LinearProgram

from .system import System

_VERSION = 1
_ROUNDING_MW = 0.005  # of a figure written with two decimals
_ROWS_AT_A_TIME = 20  # the worst branches, which join a redispatch's program
_ROWS_FOR_THE_FACTORS = 64  # labels that pay for working out the outage factors in every call


class N1Simulator:
    """Secure: within limits when intact, and after every outage with some allowed redispatch."""

    def __init__(self, system: System, tolerance_mw: float) -> None:
        self.system = system
        self.tolerance_mw = tolerance_mw
        by_load = system.by_load.matrix
        self._intact = (
            np.ascontiguousarray(system.by_generator.T),
            np.empty((0, 0)) if by_load is None else np.ascontiguousarray(by_load.T),
            system.offset_mw,
            system.limit_mw,
        )
        self._moves = (system.min_mw, system.max_mw, float(system.redispatch_mw))
        self._imbalance_mw = _ROUNDING_MW * len(system.columns) + tolerance_mw
        self.rows_per_call = 1 if system.factors.all_kept else _ROWS_FOR_THE_FACTORS

    @property
    def inputs(self) -> tuple[str, ...]:
        return self.system.columns

    @property
    def outputs(self) -> Mapping[str, type]:
        return {"secure": bool}

    @property
    def fingerprint(self) -> str:
        head = (_VERSION, self.inputs, self.tolerance_mw, self.system.shunt_mw)
        digest = hashlib.sha256(repr(head).encode())
        factors = (rows for _, rows in self.system.factors.blocks())
        by_generator, _, *rest = self._intact
        intact = chain(by_generator, self.system.by_load.columns(), rest)
        for part in chain[Any](intact, [self.system.outages], factors, self._moves):
            # Rounded, since the last bits of a factorisation differ between machines.
            digest.update((np.round(part, 8) + 0.0).tobytes())
        return digest.hexdigest()

    def check(self, points: pd.DataFrame) -> None:
        """Refuse what is no dispatch at all. One that overloads a branch is merely insecure."""
        system = self.system
        outputs, loads = self._split(points, order="K")
        if not (np.isfinite(outputs).all() and np.isfinite(loads).all()):
            row, at = np.argwhere(~np.isfinite(np.hstack([outputs, loads])))[0]
            raise InputError(f"row {points.index[row] + 1}: {self.inputs[at]} is not a number")
        for row, at in np.argwhere(self._beyond(outputs) > _ROUNDING_MW + self.tolerance_mw):
            raise InputError(
                f"row {points.index[row] + 1}: {system.generators[at]} is {outputs[row, at]:.10g}, "
                f"outside its range of {system.min_mw[at]:g} to {system.max_mw[at]:g} MW"
            )
        supply, demand = outputs.sum(axis=1), system.demand(loads)
        for row in np.flatnonzero(np.abs(supply - demand) > self._imbalance_mw):
            shunts = f", with {system.shunt_mw:g} MW in shunts," if system.shunt_mw else ""
            raise InputError(
                f"row {points.index[row] + 1}: generation of {supply[row]:.2f} MW does not balance "
                f"the load{shunts} of {demand[row]:.2f} MW. A DC flow has no losses, and rounding "
                f"explains at most {self._imbalance_mw:.2f} MW"
            )

    def simulate(self, points: pd.DataFrame) -> pd.DataFrame:
        """A row that ``check`` would refuse is not secure."""
        outputs, loads = self._split(points)
        secure = np.abs(outputs.sum(axis=1) - self.system.demand(loads)) <= self._imbalance_mw
        secure &= (self._beyond(outputs) <= self.tolerance_mw).all(axis=1)
        failed = self.failures(outputs[secure], loads[secure], self.tolerance_mw, False)
        secure[secure] = ~failed.any(axis=1)
        return pd.DataFrame({"secure": secure}, index=points.index)

    def failures(
        self, outputs: np.ndarray, loads: np.ndarray, tolerance_mw: float, every_outage: bool = True
    ) -> np.ndarray:
        """Which cases each row fails: the intact grid, then each outage, or only the first."""
        from .kernel import FAILS, SURVIVES, UNDECIDED  # loads numba, which deciding does without

        outputs, loads = np.ascontiguousarray(outputs), np.ascontiguousarray(loads)
        verdicts = self._judge(outputs, loads, tolerance_mw, every_outage)
        if verdicts.max(initial=SURVIVES) == UNDECIDED:
            for row, case in np.argwhere(verdicts == UNDECIDED):
                survives = self.survives(outputs[row], loads[row], case - 1, tolerance_mw)
                verdicts[row, case] = SURVIVES if survives else FAILS
        return verdicts == FAILS

    def survives(
        self, outputs: np.ndarray, loads: np.ndarray, outage: int, tolerance_mw: float
    ) -> bool:
        """One outage by HiGHS, for where the kernel cannot prove its own answer."""
        system = self.system
        flows = system.after(outage, system.flows(outputs, loads))
        limits = system.limits_after(outage) + tolerance_mw
        low = np.clip(system.min_mw - outputs, -system.redispatch_mw, 0)
        high = np.clip(system.max_mw - outputs, 0, system.redispatch_mw)
        slopes, zero = system.after(outage, system.by_generator), np.zeros(1)
        program = LinearProgram(0 * low, np.ones((1, len(low))), (zero, zero), (low, high))
        change, waiting = 0 * low, np.ones(len(flows), dtype=bool)
        while (excess := (np.abs(flows + slopes @ change) - limits)[waiting]).max(initial=0) > 0:
            rows = np.flatnonzero(waiting)[np.argsort(-excess)[:_ROWS_AT_A_TIME]]
            program.add_rows(slopes[rows], (-limits - flows)[rows], (limits - flows)[rows])
            if (solved := program.solve()) is None:
                return False
            change, waiting[rows] = solved, False
        return True

    def _judge(
        self, outputs: np.ndarray, loads: np.ndarray, tolerance_mw: float, every_outage: bool
    ) -> np.ndarray:
        """The kernel's verdicts, for one block of outages after another."""
        from .kernel import FAILS, SURVIVES, judge

        outages = self.system.outages
        verdicts = np.full((len(outputs), 1 + len(outages)), SURVIVES, dtype=np.int8)
        rows: slice | np.ndarray = slice(None)
        if self.system.by_load.matrix is None:
            loads = self.system.by_load.flows(loads)
        for block, factors in self.system.factors.blocks():
            grid = (*self._intact, outages[block], factors, *self._moves)
            found = judge(outputs[rows], loads[rows], grid, tolerance_mw, every_outage)
            if len(factors) == len(outages):
                return found
            verdicts[rows, 0], verdicts[:, 1:][rows, block] = found[:, 0], found[:, 1:]
            if not every_outage:
                rows = np.arange(len(outputs))[rows][(found != FAILS).all(axis=1)]
                if not len(rows):
                    break
        return verdicts

    def _split(
        self, points: pd.DataFrame, order: Literal["C", "K"] = "C"
    ) -> tuple[np.ndarray, np.ndarray]:
        """In the order C, a row's sums do not depend on how many rows come with it."""
        values = np.asarray(points[list(self.inputs)].to_numpy(dtype=float), order=order)
        count = len(self.system.generators)
        return values[:, :count], values[:, count:]

    def _beyond(self, outputs: np.ndarray) -> np.ndarray:
        return np.maximum(self.system.min_mw - outputs, outputs - self.system.max_mw)
