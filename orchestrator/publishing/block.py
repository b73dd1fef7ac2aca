"""A policy's limits as a Pyomo block, and what ``solve`` does with one."""

import numbers
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any

import pandas as pd
import pyomo.environ as pyo

from orchestrator.certifying.checks import Checked
from orchestrator.embedding.inputs import checked_entry, present_range
from orchestrator.embedding.planes import output_rows, predicted, sides
from orchestrator.errors import InputError
from orchestrator.publishing.checking import check_points
from orchestrator.publishing.limits import Limits, Range
from orchestrator.publishing.sides import needed_side
from orchestrator.solver.translation import Translation
from orchestrator.surrogates.pieces import LearnedLimits


def limits_block(limits: Limits, inputs: Any, exact: bool = False) -> Any:
    """See ``Policy.embed``. The rows are on ``block.x``, a bounded copy of the inputs."""
    given = limits.given(inputs)
    entries = {name: checked_entry(given[name], f"the input {name}") for name in limits.ranges}
    # A simulator may take settings that the constraint does not read.
    settings = {name: entry for name, entry in given.items() if name not in entries}

    block = pyo.Block(concrete=True)
    block.x, block.estimate = pyo.Var(list(entries)), pyo.Var(limits.outputs)
    block.links = pyo.ConstraintList()
    for name, entry in entries.items():
        (low, high), (least, most, whole) = limits.ranges[name], present_range(entry, {})
        if least == most:
            limits.require_possible(name, least)
            limits.warn_outside(name, least, most)
            # Only a number stays as it is. A parameter may change, and a variable be freed.
            number = isinstance(entry, float)
            low, high = (least, most) if number else (min(low, least), max(high, most))
        block.x[name].bounds = (low, high)
        # Another solver sees the domain as it is now, also once a fixed variable is freed.
        if (whole and least < most) or (name in limits.integers and low < high):
            block.x[name].domain = pyo.Integers
        unit = min(high - low, 1.0) or 1.0
        block.links.add((block.x[name] - entry) / unit == 0)
    block.rows = limits.rows(block.x, block.estimate)
    block.outputs = Outputs(block, limits)
    block.policy_limits = Embedding(limits, entries, settings, exact)
    return block


class Outputs(Mapping[str, Any]):
    """A variable for each predicted output. Its rows join the block when it is first asked for.

    Those rows are exact, so that no solver can misuse it. ``solve`` puts one side in their place.
    """

    def __init__(self, block: Any, limits: Limits) -> None:
        self._block, self._limits = block, limits
        self.rows: dict[str, Any] = {}

    def __getitem__(self, name: str) -> Any:
        block, constraint = self._block, self._limits.constraint
        self._limits.require_output(name)
        if isinstance(constraint, LearnedLimits) and name not in self.rows:
            quantity = next(iter(sides(constraint, name).values()))
            rows = output_rows(constraint, block.rows.parts, quantity, block.estimate[name], True)
            block.add_component(f"output_{len(self.rows)}", rows)
            self.rows[name] = rows
        return block.estimate[name]

    def __contains__(self, name: object) -> bool:
        return name in self._limits.outputs

    def __iter__(self) -> Iterator[str]:
        return iter(self._limits.outputs)

    def __len__(self) -> int:
        return len(self._limits.outputs)


@dataclass(frozen=True, eq=False)
class Embedding:
    """Left on the block as ``block.policy_limits``."""

    limits: Limits
    entries: Mapping[str, Any]
    settings: Mapping[str, Any]
    exact: bool

    def pose(self, block: Any, verify: bool) -> "PosedBlock":
        task = self.limits.task
        if verify and task.simulator is None:
            raise InputError(f"{block.name} cannot be verified: its policy has no simulator")
        known = {*self.entries, *self.settings}
        if verify and (missing := [name for name in task.call_plan.simulated if name not in known]):
            raise InputError(
                f"{block.name} cannot be verified: the simulator also takes {', '.join(missing)}"
            )
        return PosedBlock(block, self, self.limits)


@dataclass(eq=False)
class PosedBlock:
    """One block during one ``solve``. Nothing of it stays but the solution."""

    block: Any
    embedding: Embedding
    limits: Limits
    simulations: int = 0
    _rows: Any = None
    _sides: dict[str, int] = field(default_factory=dict)
    _checked: dict[tuple[float, ...], Checked] = field(default_factory=dict)

    @contextmanager
    def posed(self) -> Iterator[None]:
        block, built = self.block, self.embedding.limits
        declared = [(x, x.bounds, x.domain) for x in block.x.values()]
        with ExitStack() as stack:
            stack.callback(_restore, declared)
            changed = [self._follow(name, entry) for name, entry in self.embedding.entries.items()]
            self._rows = block.rows
            if any(changed) or self.limits is not built:
                self._rows = self.limits.rows(block.x, block.estimate)
                stack.enter_context(_without(block.rows))
                stack.enter_context(_with(block, "interim_rows", self._rows))
            for rows in block.outputs.rows.values():
                stack.enter_context(_without(rows))
            yield

    def _follow(self, name: str, entry: Any) -> bool:
        """Bound an input's copy as the input stands now. True if the rows do not reach that far."""
        x, (least, most, whole) = self.block.x[name], present_range(entry, {})
        wanted: Range = (least, most) if least == most else self.limits.ranges[name]
        if least == most:
            self.embedding.limits.require_possible(name, least)
        beyond = wanted[0] < x.lb or wanted[1] > x.ub
        if beyond:
            self.limits.warn_outside(name, *wanted)
        whole |= name in self.embedding.limits.integers
        x.bounds, x.domain = wanted, pyo.Integers if whole and least < most else pyo.Reals
        return beyond

    def outputs(self, translation: Callable[[], Translation]) -> AbstractContextManager[None]:
        block, constraint, added = self.block, self.limits.constraint, pyo.Block(concrete=True)
        for number, name in enumerate(block.outputs.rows):
            assert isinstance(constraint, LearnedLimits)
            output, known, exact = block.estimate[name], sides(constraint, name), False
            try:
                sign = needed_side(output, f"{name} of {block.name}", translation())
            except InputError:
                if not self.embedding.exact:
                    raise
                sign = 0
            if sign is None:
                continue
            if self.embedding.exact:
                exact, sign = sign != next(iter(known)), next(iter(known))
            elif sign not in known:
                raise InputError(
                    f"the model pushes the output {name} of {block.name} "
                    f"{'down' if sign > 0 else 'up'}, and the policy has no planes on that side. "
                    "Embed with exact=True, which takes binaries"
                )
            self._sides[name] = known[sign]
            rows = output_rows(constraint, self._rows.parts, known[sign], output, exact)
            added.add_component(f"output_{number}", rows)
        return _with(block, "interim_outputs", added)

    def read(self) -> None:
        """An output that nothing pushes against its planes could lie anywhere beyond them."""
        if isinstance(constraint := self.limits.constraint, LearnedLimits):
            for name, output in self.block.estimate.items():
                quantity = self._sides.get(name, next(iter(sides(constraint, name).values())))
                if not output.fixed:
                    value = predicted(constraint, self._rows.parts, quantity)
                    output.set_value(value, skip_validation=True)

    def passes(self) -> bool:
        return bool(self._check().rows["verified"].iloc[0])

    def correct(self) -> bool:
        ranges = [present_range(entry, {}) for entry in self.embedding.entries.values()]
        corrected = self.limits.corrected(self._check(), [low < high for low, high, _ in ranges])
        self.limits = corrected or self.limits
        return corrected is not None

    def _check(self) -> Checked:
        point = {name: x.value for name, x in self.block.x.items()}
        for name, entry in self.embedding.settings.items():
            point[name] = entry if isinstance(entry, numbers.Real) else pyo.value(entry)
        # Where a correction elsewhere left this decision alone, only its last bits have moved.
        key = tuple(float(f"{value:.12g}") for value in point.values())
        if key not in self._checked:
            row = pd.DataFrame([point], dtype=float)
            self._checked[key] = check_points(self.limits.task, row, self.limits.constraint)
            self.simulations += len(self._checked[key].labels)
        return self._checked[key]


def _restore(declared: list[tuple[Any, Range, Any]]) -> None:
    for variable, bounds, domain in declared:
        variable.bounds, variable.domain = bounds, domain


@contextmanager
def _with(block: Any, name: str, part: Any) -> Iterator[None]:
    block.add_component(name, part)
    try:
        yield
    finally:
        block.del_component(name)


@contextmanager
def _without(part: Any) -> Iterator[None]:
    part.deactivate()
    try:
        yield
    finally:
        part.activate()
