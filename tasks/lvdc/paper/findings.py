"""What the study adds to the loop: certified boxes, an example, and the paper's queries."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from orchestrator import regions
from orchestrator.contract.problem import decided
from orchestrator.learning.training import Trained
from orchestrator.report.numbers import bound_percent, shown
from orchestrator.sections import LearnSettings
from orchestrator.surrogates import Trees
from orchestrator.task import Findings, Lab, Section

from ..model.boxes import SHAPES, BoxRefinement, BoxState, sample_box
from ..model.designs import Designs
from ..model.nearest import NearestDesign
from . import figures
from .queries import compare_back_ends, paper_answers

_SIZES = {"cube": "half_side", "box": "volume"}
_EXAMPLES = {"closest": 1, "adjust": "changes"}
_SMALL_FOREST = LearnSettings(
    model="forest",
    trials=0,
    params={"n_estimators": 30, "max_depth": 20, "min_samples_leaf": 11, "criterion": "entropy"},
)
_FOREST_ROWS = 20_000


@dataclass
class _Notes:
    results: dict[str, Any] = field(default_factory=dict)
    sections: list[Section] = field(default_factory=list)
    verdict: list[str] = field(default_factory=list)
    met: bool = True


def findings(lab: Lab, designs: Designs, trained: Trained, margin: float) -> Findings:
    notes, trees = _Notes(), _forest(lab, trained)
    start = _start(designs, trained)
    boxes = _certified_boxes(lab, designs, trained, notes)
    adjusted = _example(lab, designs, trained, margin, start, notes)
    panels = {"With margins, as certified": (boxes, adjusted)}
    if designs.settings.paper.work:
        panels = {"As in the paper": _paper(lab, designs, trees, start, notes), **panels}
    if designs.settings.paper.milp_trees:
        _back_ends(lab, designs, trees, start, notes)
    if trees.importances is not None:
        notes.results["importance"] = dict(zip(designs.names, trees.importances, strict=True))
    notes.sections.insert(bool(boxes), figures.ranges(designs, trees.importances, boxes))
    if len(designs.names) == 2:
        notes.sections.insert(0, figures.stability_map(lab, designs, trees, panels, start))
    return Findings(notes.results, notes.sections, met=notes.met, verdict=" ".join(notes.verdict))


def _forest(lab: Lab, trained: Trained) -> Trees:
    """The paper's method needs one, so a study that decides by a network trains a small one too."""
    trees = trained.constraint.surrogate
    if not isinstance(trees, Trees):
        rows, features = trained.train.head(_FOREST_ROWS), trained.constraint.features
        trees = lab.learn("forest", rows, features, _SMALL_FOREST).constraint.surrogate
    assert isinstance(trees, Trees)
    return trees


def _start(designs: Designs, trained: Trained) -> np.ndarray:
    """The given design, or the first test row that both the simulator and the model reject."""
    if given := designs.settings.start:
        return np.array([given[name] for name in designs.names])
    rows, constraint = trained.test, trained.constraint
    accepted = constraint.predict(rows) | rows["stable"].to_numpy(dtype=bool)
    return constraint.features.values(rows)[np.argmin(accepted)]


def _certified_boxes(
    lab: Lab, designs: Designs, trained: Trained, notes: _Notes
) -> dict[str, regions.Result]:
    if not designs.settings.boxes.rounds:
        return {}
    traces = lab.run([BoxRefinement(shape, designs, lab.study, trained) for shape in SHAPES])
    states: dict[str, BoxState] = {s: t.state for s, t in zip(SHAPES, traces, strict=True)}
    boxes, rows = {}, []
    for shape, state in states.items():
        sampled, certificate = state.sampled, state.certificate
        if sampled is None:
            notes.met = False
            notes.verdict.append(f"The model accepts no {shape}; lower task.boxes.margin.")
            continue
        box = boxes[shape] = sampled.box
        notes.results[shape] = {
            **_figures(box, _SIZES[shape]),
            "margin": sampled.margin,
            "rounds": state.rounds,
            "certificate": certificate and asdict(certificate),
            "growing_modes": sampled.growing,
            "ranges": dict(zip(designs.names, figures.ends(box), strict=True)),
        }
        row = {"Shape": shape, "Half-side or volume": box.value, "Proved bound": box.bound}
        row |= {"Margin": sampled.margin, "Rounds": state.rounds, "Designs": sampled.designs}
        rows.append(row | {"Failed": sampled.failures, "Growing mode": sampled.growing})
        if certificate is not None:
            notes.met &= certificate.met
            notes.verdict.append(
                f"In the {shape} ({_SIZES[shape].replace('_', '-')} {shown(box.value, 3)}), "
                f"{shown(certificate.failures)} of {shown(certificate.instances)} designs "
                f"failed: at most {bound_percent(certificate.failure_rate_bound)}, which "
                f"{'meets' if certificate.met else 'misses'} the target."
            )
        if sampled.growing:
            notes.verdict.append(
                f"{shown(sampled.growing)} of the failures keep both margins but have a growing "
                "mode."
            )
    if rows:
        text = (
            "Designs were drawn evenly from each shape and checked across the load range, so the "
            "certificate bounds the share that is unstable; it does not speak of the corners. "
            "A forest also gives a proved bound on the size of what it accepts at this margin. The "
            "last column counts the failures that keep both margins but have a pole on the right."
        )
        notes.sections.append(Section("Stable cube and box", text, table=pd.DataFrame(rows)))
    return boxes


def _example(
    lab: Lab, designs: Designs, trained: Trained, margin: float, start: np.ndarray, notes: _Notes
) -> np.ndarray:
    """The smallest and the fewest changes to one design. Returns the second."""
    names = designs.names
    decider = NearestDesign(designs, trained.constraint, margin, lab.study.solve, None)
    instance, columns, point = pd.DataFrame([start], columns=names), {"Start": start}, start
    lines = []
    for query, norm in _EXAMPLES.items():
        (made,) = lab.map(NearestDesign.decide, replace(decider, norm=norm), [instance])
        if not decided(made)[0]:
            notes.results[query] = {"status": made["status"][0]}
            continue
        row = lab.ask(designs.verify(made)).iloc[0]
        point = columns[query.capitalize()] = row[names].to_numpy(dtype=float)
        kept = ("status", "cost", "bound", "changes", "verified", "growing_modes")
        notes.results[query] = {**row[list(kept)], "design": dict(row[names])}
        lines.append(
            f"{query.capitalize()} changes {shown(row['changes'])} of the parameters. The "
            f"simulator {'confirms' if row['verified'] else 'rejects'} it, with "
            f"{shown(row['gain_margin_db'], 3)} dB and {shown(row['phase_margin_deg'], 3)}° at the "
            f"worst loads, and {shown(row['growing_modes'])} poles on the right."
        )
    notes.results["start"] = dict(zip(names, start, strict=True))
    table = pd.DataFrame({"Parameter": names, **columns})
    notes.sections.append(Section("One design made stable", " ".join(lines), table=table))
    return point


def _paper(
    lab: Lab, designs: Designs, trees: Trees, start: np.ndarray, notes: _Notes
) -> tuple[dict[str, regions.Result], np.ndarray]:
    answers, rows = paper_answers(lab, designs, trees, start), []
    notes.results["paper"] = {}
    for query, answer in answers.items():
        found = notes.results["paper"][query] = _figures(answer, "value")
        if answer.lower is not None:
            count, rng = designs.settings.boxes.samples, lab.rng("paper", query)
            sampled, _ = lab.ask(sample_box(designs, answer, 0.0, count, rng))
            found |= {"designs": count, "failed": sampled.failures}
        elif answer.point is not None:
            checked = lab.ask(designs.check(designs.points(answer.point)))
            found |= {"designs": 1, "failed": int(not checked["verified"][0])}
        rows.append({"query": query, **found})
    text = (
        f"On all {shown(trees.n_trees)} trees, with no margin, and with a tree counting only if "
        "one of its leaves holds the whole box. The last columns are the simulator's check of each "
        "answer across the load range."
    )
    table = pd.DataFrame(rows).rename(columns=str.capitalize)
    notes.sections.append(Section("The paper's queries", text, table=table))
    shapes = {"cube": answers["reliable"], "box": answers["volume"]}
    point = answers["adjust"].point
    return {s: box for s, box in shapes.items() if box.solved}, start if point is None else point


def _back_ends(lab: Lab, designs: Designs, trees: Trees, start: np.ndarray, notes: _Notes) -> None:
    rows = notes.results["back_ends"] = compare_back_ends(lab, designs, trees, start)
    if not all(row["consistent"] for row in rows.values()):
        notes.met = False
        notes.verdict.append("The compiled search and the MILPs contradict each other.")
    table = pd.DataFrame([{"query": query, **row} for query, row in rows.items()])
    table.columns = ["Query", "Search", "Its status", "MILP", "Status", "MILPs", "Consistent"]
    count = shown(min(designs.settings.paper.milp_trees, trees.n_trees))
    text = f"The same queries on the first {count} trees, by the search and by the paper's schemes."
    notes.sections.append(Section("Two back ends", text, table=table))


def _figures(result: regions.Result, name: str) -> dict[str, Any]:
    return {"status": str(result.status), name: result.value, "bound": result.bound}
