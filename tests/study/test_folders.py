import json
import shutil
from pathlib import Path

import pytest

from orchestrator import InputError
from orchestrator.settings.loading import load_study
from orchestrator.study.folders import OF_A_STUDY, OF_A_SWEEP, contents, require_replaceable, staged
from tests.study.tiny import content

OURS = {"report.html": "page", "plots/a.png": "a", "policy/policy.json": "{}", "equations.csv": "x"}


def write(folder, files):
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)


def publish(folder, files, meanwhile=None):
    with staged(folder, print) as draft:
        write(draft, files)
        summary = dict.fromkeys(["format", "study", "verdict", "output", "run_id"])
        write(draft, {"summary.json": json.dumps(summary | {"files": contents(draft)})})
        write(folder, meanwhile or {})


@pytest.mark.parametrize(
    "name", ["plots/mine.png", "policy/notes.txt", "report.html", "summary.json", "best-so-far.csv"]
)
@pytest.mark.parametrize("earlier_run", [False, True])
def test_a_file_of_the_users_is_in_the_way_also_beside_our_results(tmp_path, name, earlier_run):
    if earlier_run:
        publish(tmp_path, OURS)
    require_replaceable(tmp_path, OF_A_STUDY, [])
    write(tmp_path, {name: '{"mine": 1}'})
    with pytest.raises(InputError, match="would be replaced"):
        require_replaceable(tmp_path, OF_A_STUDY, [])


def test_our_own_file_is_not_replaced_once_it_is_an_input_nor_a_study_by_a_sweep(tmp_path):
    publish(tmp_path / "out", OURS | {"equations.csv": "g,load,flow\n1,5,4\n"})
    study = load_study(content(tmp_path, labels=str(tmp_path / "out/equations.csv")))
    with pytest.raises(InputError, match="is an input"):
        require_replaceable(tmp_path / "out", OF_A_STUDY, [study])
    with pytest.raises(InputError, match="results of a study"):
        require_replaceable(tmp_path / "out", OF_A_SWEEP, [])


def test_outdated_results_go_and_a_file_that_came_during_the_run_is_kept(tmp_path):
    publish(tmp_path, OURS)
    publish(tmp_path, {"plots/b.png": "b"}, meanwhile={"plots/mine.svg": "mine", "notes.txt": "n"})
    left = {path.name for path in tmp_path.rglob("*") if path.is_file()}
    assert left == {"a.png", "b.png", "mine.svg", "notes.txt", "summary.json"}
    assert [path.name for path in (tmp_path / "plots").iterdir()] == ["b.png"]


def test_the_folder_of_an_earlier_release_can_be_written_again(tmp_path):
    out = shutil.copytree(Path(__file__).parents[1] / "formats/format-2/out", tmp_path / "out")
    require_replaceable(out, OF_A_STUDY, [])
    write(out, {"plots/mine.png": "not in the report"})
    with pytest.raises(InputError, match=r"mine\.png"):
        require_replaceable(out, OF_A_STUDY, [])
