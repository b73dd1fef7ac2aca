"""A program's result among its other printing, as languages other than Python write it."""

import math

import pandas as pd
import pytest

from orchestrator.labelling.simulation import label_directly
from orchestrator.simulators.printed import last_json
from orchestrator.simulators.process import CallFailed
from tests.custom.studies import labels, task_of

STEP = '{"step": 0, "swing": 1.0}\n'


@pytest.mark.parametrize(
    ("word", "value"),
    [
        *((word, math.inf) for word in ("inf", "Inf", "+Infinity", "1.#INF00", "1e999")),
        ("-inf", -math.inf),
        ("0.1250D+03", 125),
        ("0.5-100", 5e-101),
        (".5", 0.5),
        ("3.", 3),
        ("T", True),
        (".FALSE.", False),
        ("NA", None),
    ],
)
def test_a_value_is_read_as_its_language_means_it(word, value):
    text = f'solving {{\n{STEP}{{"note": "a }} inf", "swing": {word}}}\n{{"log": "done"}}\n3 s'
    assert last_json(text, ["swing"]) == {"note": "a } inf", "swing": value}
    assert last_json(f" {word}\n", ["swing"]) == value


@pytest.mark.parametrize(
    "result",
    [
        '{"swing": ********}',
        '{"swing": }',
        '{"swing": 2,5}',
        '{"swing": [2,05]}',
        '{"step": 99, "sw',
        '{"',
        "{'swing': 9.0}",
        "{swing: 9.0}",
        '"swing": 9.0}',
        '{"history": [{"swing": 1.0}], "swing": ?}',
        '{"history": [{"swing": 1.0} {"swing": 1.5}], "worst": 9}',
        '{"a": 1 "inner": {"swing": 1.0}}',
        '{"step": 99, "state": "diverged"}',
        '{"error": "diverged"}',
        "-nan",
        '{"swing": ' + "[" * 100_000 + "]" * 100_000 + "}",
    ],
    ids=lambda text: text[:40],
)
def test_a_result_that_cannot_be_read_is_not_replaced_by_an_earlier_line(result):
    with pytest.raises(CallFailed, match="result"):
        last_json(STEP + result + "\n", ["swing"])


@pytest.mark.parametrize(
    "line",
    ['{"residual": nan}\n', '{"cut": "off\n', '{"cut": 1,\n', '{"a": "' + '\\"' * 20 + "\n", "[ {"],
)
def test_a_long_log_of_broken_lines_hides_no_result(line):
    """A search that is not linear would run into the suite's time-out."""
    assert last_json(line * 100_000 + '\n{"swing": 2}', ["swing"]) == {"swing": 2}


def printing(folder, text, settings=None, **task):
    (folder / "said").write_bytes(text.encode())
    return task_of(folder, simulator={"command": ["cat", "said"], **(settings or {})}, **task)


@pytest.mark.parametrize(
    ("settings", "text"),
    [
        ({"format": "csv"}, " ok,total\n .TRUE.,  0.1250D+03\n"),
        ({"format": "csv"}, "ok;total\nt;125,0\n"),
        ({}, '{"ok": [true], "total": [125]}'),
        ({}, '[{"ok": true, "total": 125}]'),
        ({"batch": 4}, '{"ok": true, "total": 125}'),
        ({"batch": 4}, '{"ok": [1], "total": [125]}'),
        ({"batch": 4}, '[{"ok": [true], "total": [125]}]'),
    ],
)
def test_fortran_matlab_and_r_give_the_same_label_and_cost(tmp_path, settings, text):
    task = printing(tmp_path, text, settings, accept="ok and total <= 200", minimise="total")
    found = labels(task, [0])
    assert (found["total"][0], task.target.accepted(found)[0]) == (125, True)


def test_matlabs_matrix_of_one_row_is_that_points_list(tmp_path):
    found = labels(printing(tmp_path, '{"total": [1, 2, 3]}', {"batch": 4}), [0])
    assert found.filter(like="total").to_numpy().tolist() == [[1, 2, 3]]


@pytest.mark.parametrize(
    ("form", "text", "cause"),
    [
        ("json", '{"total": 0.5}\n{"total": -nan(ind)}', "total is NaN"),
        ("csv", "total\n0.5\n9\n", "2 rows for one point"),
        ("csv", "total\n*****\n", "total is '*****', not a number"),
    ],
)
def test_an_unusable_result_is_that_points_error(tmp_path, form, text, cause):
    assert cause in labels(printing(tmp_path, text, {"format": form}), [0])["message"][0]


def test_only_the_end_of_a_flood_is_kept_and_no_disk_takes_it(tmp_path):
    flood = "head -c 70000000 /dev/zero | tr '\\0' '\\n'"
    script = f"ulimit -f 1; {flood}; {flood} >&2; echo '{{\"total\": 3}}'"
    assert (
        labels(task_of(tmp_path, simulator={"command": ["sh", "-c", script]}), [0])["total"][0] == 3
    )


VECTORS = {
    "decisions": {"x": {"low": 0, "high": 9, "size": 2}},
    "instances": {"load": {"low": 0, "high": 9, "names": ["mill", "farm"]}},
    "unknowns": {"error": {"sd": 1, "size": 1}},
    "minimise": "sum(x)",
}
FLAT = '1000 * p["x[0]"] + 100 * p["x[1]"] + 10 * p["load[farm]"] + p["error[0]"]'
WHOLE = '1000 * p["x"][0] + 100 * p["x"][1] + 10 * p["load"]["farm"] + p["error"][0]'
PROGRAM = {"command": ["{python}", "-S", "sim.py"]}


@pytest.mark.parametrize(
    ("settings", "source"),
    [
        ({}, f"def simulate(**p): return {WHOLE}"),
        ({"batch": 2}, f"def simulate(p): return {FLAT}"),
        (PROGRAM, f"import json, sys\np = json.load(sys.stdin)\nprint({WHOLE})"),
        (
            PROGRAM | {"batch": 2},
            "import json, sys\n"
            f"print(json.dumps([dict(p, total={WHOLE}) for p in json.load(sys.stdin)][::-1]))",
        ),
        (
            PROGRAM | {"batch": 2, "format": "csv"},
            "import csv, sys\nprint('total,x[1]')\n"
            "for row in list(csv.DictReader(sys.stdin))[::-1]:\n"
            f"    p = {{k: float(v) for k, v in row.items()}}; print({FLAT}, p['x[1]'], sep=',')",
        ),
    ],
)
def test_a_vector_comes_whole_or_as_a_tables_columns(tmp_path, settings, source):
    names = ["x[0]", "x[1]", "load[mill]", "load[farm]", "error[0]"]
    points = pd.DataFrame([[1, 2, 0, 3, 4], [5, 6, 0, 7, 8]], columns=names)
    found = label_directly(task_of(tmp_path, source, settings, **VECTORS).simulator, points)
    assert found["total"].tolist() == [1234, 5678]
