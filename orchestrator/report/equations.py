"""A policy of a few equations: its file, the same as people write it, and what other sizes cost."""

from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pandas as pd

from orchestrator.contract.findings import Section
from orchestrator.plots import BLUE, GREEN, GREY, new_figure
from orchestrator.report.evidence import LimitsEvidence
from orchestrator.report.numbers import exact, percent, shown, unit_of
from orchestrator.report.sense import Sense
from orchestrator.surrogates.pieces import LearnedLimits

EQUATIONS_FILE = "equations.csv"

_OURS = ("equation", "limit", "rhs")
_ON_EQUATION = 1e-6  # of its left-hand side's range, which is the solver's tolerance
_SHORT_SIDE = 50  # characters; after a longer left-hand side, the right one starts a line
_DEAR_PERCENT = 2.0  # a loss against the full policy that the verdict calls dear


def equations_table(limits: LearnedLimits) -> pd.DataFrame:
    """A row means Σ coefficient × input ≤ rhs. These very numbers make the policy's planes."""
    assert limits.equations is not None
    coefficients, count = limits.equations[:, :-1] + 0.0, len(limits.equations)
    names = [f"{name} (input)" if name in _OURS else name for name in limits.inputs.names]
    table = pd.DataFrame(coefficients, columns=names).loc[:, coefficients.any(axis=0)]
    table.insert(0, "equation", np.arange(1, count + 1))
    table.insert(1, "limit", [q.name for q in limits.by_equation().quantities[:count]])
    return table.assign(rhs=limits.equations[:, -1] + 0.0)


def written(names: Sequence[str], equation: np.ndarray, given: Collection[str]) -> str:
    """Decisions on the left, and the constant and the instance on the right.

    >>> written(["x", "y", "load"], np.array([-0.5, 1, -20, 3.25]), ["load"]).replace("\\xa0", " ")
    '−0.5 x + y ≤ 3.25 + 20 load'
    >>> written(["x", "load"], np.array([-1, 2, 3]), ["load"]).replace("\\xa0", " ")
    'x ≥ −3 + 2 load'
    """
    pairs = zip(names, equation, strict=False)
    sign = 1 if any(value > 0 for name, value in pairs if name not in given) else -1
    equation = sign * equation
    terms = [(name, value) for name, value in zip(names, equation, strict=False) if value]
    left = _sum((name, value) for name, value in terms if name not in given)
    right = [("", equation[-1]), *((name, -value) for name, value in terms if name in given)]
    gap = "\n" if len(left) > _SHORT_SIDE else " "
    return f"{left}{gap}{'≤' if sign > 0 else '≥'}\xa0{_sum(right)}"


def _sum(terms: Iterable[tuple[str, float]]) -> str:
    """A line may break only before a sign."""
    parts = []
    for name, value in terms:
        number = "" if name and abs(value) == 1 else exact(abs(value))
        parts.append("\xa0".join(filter(None, ["−" if value < 0 else "+", number, name])))
    text = " ".join(parts).removeprefix("+\xa0") or "0"
    return f"−{text[2:]}" if text.startswith("−") else text


def equations_section(evidence: LimitsEvidence, made: pd.DataFrame | None) -> Section:
    """``made`` are decisions of the policy."""
    limits, task = evidence.limits, evidence.task
    assert limits.equations is not None
    table, inputs, entries = equations_table(limits), limits.inputs, []
    given = set(task.instance_columns) if task else set()
    for number, (limit, equation) in enumerate(zip(table["limit"], limits.equations, strict=True)):
        heading, slopes = f"{number + 1}. Protects {limit}.", equation[:-1]
        leads = [n for n, slope in zip(inputs.names, slopes, strict=True) if abs(slope) == 1]
        if len(units := {unit_of(name) for name in leads if name not in given}) == 1 and any(units):
            heading += f" In {units.pop()}."
        if made is not None and len(made):
            room = equation[-1] - made[list(inputs.names)].to_numpy(dtype=float) @ slopes
            binds = room < _ON_EQUATION * (np.abs(slopes) @ inputs.radius)
            heading += f" Binds in {percent(100 * binds.mean(), 2)} of the decisions."
        entries.append((heading, written(inputs.names, equation, given)))
    text = (
        f"These are the policy's only learned limits, digit for digit, as in {EQUATIONS_FILE}. "
        "Each input is in its own unit, and each constant holds its margin. They were fitted "
        "together: the name tells which limit an equation serves most, and none may be left out. "
        "The study's own bounds and constraints apply as well."
    )
    if not entries:
        text = "No limit comes near the decisions, so the policy needs no equation."
    ranges = _ranges(evidence, made)
    if ranges is not None:
        text += " The certificate speaks of instances in the ranges below, and of no others."
    return Section("The equations", text, None, ranges, entries, {EQUATIONS_FILE: table})


def _ranges(evidence: LimitsEvidence, made: pd.DataFrame | None) -> pd.DataFrame | None:
    """The task's own, or else those of the decisions. A vector with one range takes one row."""
    task = evidence.task
    if task is None or made is None or not len(made):
        return None
    vectors, own = {i.name: i.vector for i in task.call_plan.inputs}, task.instance_ranges
    rows: dict[tuple[str, float, float], list[str]] = {}
    for name in (name for name in task.instance_columns if name in vectors):
        low, high = own.get(name) or (made[name].min(), made[name].max())
        rows.setdefault((vectors[name] or name, low, high), []).append(name)
    found = []
    for (vector, low, high), names in rows.items():
        name = f"{vector} ({len(names)} elements)" if len(names) > 1 else names[0]
        found.append((name, f"{shown(low, 6)} to {shown(high, 6)}"))
    return pd.DataFrame(found, columns=["Instance", "Range"]) if found else None


def _loss_percent(evidence: LimitsEvidence, cost: float) -> float:
    return 100 * (cost - evidence.full_cost) / (abs(evidence.full_cost) or np.nan)


def size_advice(evidence: LimitsEvidence, sense: Sense) -> str:
    """For the verdict: what the equations cost beside the full policy."""
    loss = _loss_percent(evidence, next(size.cost for size in evidence.sizes if size.chosen))
    if not np.isfinite(loss):
        return ""
    count = evidence.limits.metrics()["equations"]
    text = (
        f"With {count} equation{'s' * (count != 1)}, the mean {sense.noun} is about "
        f"{percent(abs(loss), 2)} {sense.side(loss)} the full policy's."
    )
    best = np.fmin.reduce([_loss_percent(evidence, size.cost) for size in evidence.sizes])
    if best > _DEAR_PERCENT:
        text += (
            " No size that was tried comes near it: the equations may need more terms, or the "
            "accepted region may not be convex."
        )
    return text


def sizes_section(evidence: LimitsEvidence, sense: Sense) -> Section:
    counts, name = [size.count for size in evidence.sizes], sense.noun.capitalize()
    changes = [sense.sign * (size.cost - evidence.full_cost) for size in evidence.sizes]
    shares = [sense.sign * _loss_percent(evidence, size.cost) for size in evidence.sizes]
    label = f"{name} against the full policy (%)"
    figure, axes = new_figure(width_in=6.4, height_in=3.5)
    axes.axhline(0, color=GREY, linestyle="--", linewidth=1, label="The full policy")
    axes.plot(counts, shares, marker="o", ms=4.5, color=BLUE, label="Equations")
    at = next(n for n, size in enumerate(evidence.sizes) if size.chosen)
    ring = {"markersize": 12, "fillstyle": "none", "markeredgewidth": 1.8, "color": GREEN}
    axes.plot(counts[at], shares[at], "o", label="Published", **ring)
    axes.set(xlabel="Equations, at most", ylabel=label, xticks=counts, xlim=(0, 1.08 * counts[-1]))
    axes.margins(y=0.1)
    figure.legend(loc="outside upper center", ncols=3, frameon=False, fontsize=9)
    notes = [
        "published" if size.chosen else "none was found" if np.isnan(size.cost) else ""
        for size in evidence.sizes
    ]
    table = pd.DataFrame(
        {"Equations": counts, label: shares, "For each instance": changes, "": notes}
    )
    text = (
        f"{size_advice(evidence, sense)} The full policy is what the study would publish without "
        "equations. All are estimates on the same instances, and only the published size was "
        "tried on the simulator. The others had a shorter fit, so a run with their count may do "
        "better; it reuses the labels."
    )
    return Section(f"{name} against the number of equations", text.strip(), figure, table)
