"""Exported files, read back: their names, and their sense."""

import re

import highspy
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse

from orchestrator.publishing.formats import LP_NAME, MPS_NAME, legal_names, lp_lines, mps_lines
from orchestrator.solver.milp import Milp
from tests.publishing import by_hand
from tests.publishing.by_hand import STEP, model_with

AWKWARD = [
    *[
        "e",
        "E",
        "e1",
        "_e1",
        "E8cats",
        "eels",
        "name",
        "NAME",
        "objsense",
        "qsection",
        "BOUND",
        "RHS",
        "MARKER",
        "'MARKER'",
        "max",
        "st.",
    ],
    *[
        "int",
        "inf",
        "nano",
        "free",
        "objective",
        "x[3]",
        "x(3)",
        "$a",
        "*a",
        "1e3",
        "-a",
        "a:b",
        "a\\b",
        "a<b",
        "größe",
        "电压",
        "电流",
    ],
    *["two words", "two_words", "new\nline", "x" * 300, "x" * 301],
]


def read_back(path):
    highs = highspy.Highs()
    highs.silent()
    assert highs.readModel(str(path)) == highspy.HighsStatus.kOk
    highs.run()
    return highs


@pytest.mark.parametrize("maximise", [False, True])
@pytest.mark.parametrize(
    ("suffix", "lines", "rule"), [(".lp", lp_lines, LP_NAME), (".mps", mps_lines, MPS_NAME)]
)
def test_any_names_give_the_same_model(suffix, lines, rule, maximise, tmp_path):
    """Column k is worth k, and its own row keeps it a whole number of at most k + ½."""
    k, path = np.arange(1.0, len(AWKWARD) + 1), tmp_path / f"p{suffix}"
    matrix = sparse.eye_array(len(k), format="csr")
    milp = Milp(-k, 0.0, matrix, -k, k + 0.5, 0 * k, 99 + 0 * k, k > 0)
    path.write_text("\n".join(lines(milp, AWKWARD, AWKWARD, maximise)) + "\n", encoding="utf-8")
    highs = read_back(path)
    assert highs.getObjectiveValue() == (k @ k if maximise else -k @ k)
    values = dict(zip(highs.getLp().col_names_, highs.getSolution().col_value, strict=True))
    assert values == dict(zip(legal_names(AWKWARD, rule), k, strict=True))
    assert len(set(highs.getLp().row_names_)) == 2 * len(k)


def test_only_names_that_a_reader_stumbles_over_change():
    """CPLEX reads "2 e1x" as 20 x, which HiGHS cannot show."""
    assert not [name for name in legal_names(AWKWARD, LP_NAME) if re.match(r"(?i)e(\d|e|$)", name)]
    ordinary = ["export_kw", "energy", "end_mw", "names", "x.y"]
    assert legal_names(ordinary, LP_NAME) == ordinary
    assert legal_names(["e1", "x[3]", "größe"], MPS_NAME) == ["e1", "x[3]", "größe"]


def test_rows_carry_the_name_of_their_limit(tmp_path):
    policy = by_hand.policy(tmp_path, STEP, constraints=["x <= 9"])
    for path in (tmp_path / "p.lp", tmp_path / "p.mps"):
        policy.export(path)
        names = read_back(path).getLp().row_names_
        assert [n for n in names if "reach" in n] == [f"reach_le_0_{k}" for k in (1, 2, 3)]
        assert sum(n.startswith("loss_") for n in names) == 8 and "study_constraints(1)" in names
    m = model_with(policy, room=4.0)
    names = [row.name for row in m.component_data_objects(pyo.Constraint)]
    assert sum("reach <= 0" in name for name in names) == 3
    m.goal = pyo.Objective(expr=m.limits.outputs["loss"] - 9 * m.x - 12 * m.y + 7)
    m.write(str(tmp_path / "own.lp"), io_options={"symbolic_solver_labels": True})
    assert sum("reach" in n for n in read_back(tmp_path / "own.lp").getLp().row_names_) == 3
