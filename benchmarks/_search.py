"""A custom study's problem, solved for one instance by SciPy on the simulator itself."""

import contextlib
import itertools
import runpy

import numpy as np
from scipy.optimize import minimize

from orchestrator.custom.expressions import Reader
from orchestrator.simulators.acceptance import conditions

TOLERANCE = 1e-6  # of a limit's size, within which a search's point counts as accepted


def flat(value):
    return np.ravel(list(value.values()) if isinstance(value, dict) else value).astype(float)


def total(terms, values):
    return sum(c * np.prod([values[name] for name in names]) for names, c in terms.items())


class Direct:
    """For a simulator that is a function in a file, and a cost that is written in the study."""

    def __init__(self, settings):
        self.settings, function = settings, settings.simulator.function
        self.folder = function.file.parent
        with contextlib.chdir(self.folder):
            module = runpy.run_path(str(function.file))
        self.simulate, self.step = module[function.name], module.get("STEP", 1e-5)
        reader = Reader(settings.inputs.values(), settings.coefficients, settings.cost_outputs)
        self.sign = 1 if settings.minimise else -1
        self.objective = reader.expression(settings.minimise or settings.maximise, self.sign)
        self.rows = [row for text in settings.constraints for row in reader.constraint(text)]
        self.limits = [c for c in conditions(settings.accept) if isinstance(c.value, float)]
        self.switches = [c for c in conditions(settings.accept) if c not in self.limits]

    def outputs(self, point):
        """None where a yes or no fails."""
        with contextlib.chdir(self.folder):
            found = self.simulate(**{name: point[name] for name in self.settings.simulated})
        return None if any(c.refuses(found[c.output]) for c in self.switches) else found

    def judge(self, point):
        """The cost, and the slack of every limit and constraint."""
        if (found := self.outputs(point)) is None:
            return None
        slacks = [
            (1 if "<" in c.comparison else -1)
            * (c.value - flat(found[c.output]))
            / (abs(c.value) or 1)
            for c in self.limits
        ]
        for row in self.rows:
            value = total(row.terms, point) / max(map(abs, row.terms.values()))
            slacks.append([-value, value] if row.equality else [-value])
        return self.sign * total(self.objective, point | found), np.concatenate(slacks)

    def search(self, given, start, method="SLSQP"):
        """The least accepted cost that one search meets, and its simulations."""
        free = {name: item for name, item in self.settings.decisions.items() if name not in given}
        low, high = np.array([(item.low, item.high) for item in free.values()]).T
        seen = {}

        def at(unit):
            if unit.tobytes() not in seen:
                values = low + np.clip(unit, 0, 1) * (high - low)
                seen[unit.tobytes()] = self.judge(given | dict(zip(free, values, strict=True)))
            return seen[unit.tobytes()]

        start = np.resize(start, len(free))
        if (first := at(start)) is None:
            return np.inf, 1
        lost = (first[0] + 10 * abs(first[0]), 0 * first[1] - 1)
        options = {"eps": self.step, "ftol": self.step**2 + 1e-8, "maxiter": 60}
        if method == "COBYQA":
            options = {"initial_tr_radius": 0.25, "final_tr_radius": 1e-3, "maxfev": 1000}
        minimize(
            lambda unit: (at(unit) or lost)[0] / (abs(first[0]) or 1),
            start,
            method=method,
            bounds=[(0, 1)] * len(free),
            constraints={"type": "ineq", "fun": lambda unit: (at(unit) or lost)[1]},
            options=options,
        )
        room = max(TOLERANCE, self.step / 20)
        costs = [cost for cost, slack in filter(None, seen.values()) if slack.min() > -room]
        return min(costs, default=np.inf), len(seen)

    def optimum(self, given, starts, rng):
        """The best of several searches for each choice of the integers. It is not proved."""
        whole = {name: item for name, item in self.settings.decisions.items() if item.integer}
        ranges = [range(int(item.low), int(item.high) + 1) for item in whole.values()]
        return min(
            self.search(given | dict(zip(whole, choice, strict=True)), start)[0]
            for choice in itertools.product(*ranges)
            for start in [[0.5], *rng.uniform(0.1, 0.9, (starts - 1, len(self.settings.decisions)))]
        )
