import json

import pandas as pd
import pytest

from orchestrator import InputError
from orchestrator.data.credentials import written_secrets
from orchestrator.service.submission import pack
from orchestrator.service.sweep_file import load_sweep
from orchestrator.settings.loading import load_study
from tests.custom.studies import labels, study, task_of
from tests.simulators.test_simulator import label

SECRET = 'made up/"pass"word'


@pytest.mark.parametrize(
    "words",
    [
        ["--db", "postgresql://reader:made-up@localhost/grid"],
        ["--password", "made-up"],
        ["--api-key=made-up"],
        ["DB_PASSWORD=made-up"],
        ["Server=db;Uid=ann;Pwd=made-up;"],
        ["-H", "Authorization: Bearer made-up"],
        ["https://localhost/run?access_token=made-up"],
        ["-c", "solver --token made-up"],
        ["--password-file", "made-up.txt"],
        ["keys/.pgpass"],
    ],
)
def test_a_password_in_a_study_or_a_sweep_is_refused_without_being_shown(tmp_path, words):
    with pytest.raises(InputError, match=r"command\.\d.*\{secret:NAME\}") as refusal:
        load_study(study(tmp_path, simulator={"command": ["solver", *words]}))
    assert "made-up" not in str(refusal.value)
    matrix = {"task.simulator.command": [["true"], ["solver", *words]]}
    (tmp_path / "sweep.yaml").write_text(json.dumps({"study": "study.yaml", "matrix": matrix}))
    with pytest.raises(InputError, match=r"matrix.*holds a password"):
        load_sweep(tmp_path / "sweep.yaml")


def test_what_only_names_a_secret_is_no_secret():
    words = [
        "ssh://ann@host:22/a@b",
        "--password",
        "{secret:DB}",
        "--token=$TOKEN",
        "--pass",
        "fast",
    ]
    assert not list(written_secrets([*words, "--no-password", "--quiet", "token == valid"]))


def test_a_secret_reaches_a_function_and_nothing_that_is_kept(tmp_path, monkeypatch, capfd):
    source = """
    import os, urllib.parse
    def simulate(x, y):
        word = os.environ["GRID_DB"]
        print("connecting with", word, os.environ["OTHER_TOKEN"])
        if x == 1: raise KeyError(word)
        if x == 2: return {"total": "." * 20 + word, "state": "fine"}
        if x == 3: return {"total": 1, "state": word}
        if x == 4: os._exit(1)
        return {"total": len(word), "state": "fine", "log": [urllib.parse.quote(word)]}
    """
    (tmp_path / "key").write_text(SECRET + "\n")
    monkeypatch.setenv("GRID_DB_FILE", str(tmp_path / "key"))
    monkeypatch.setenv("OTHER_TOKEN", "made up as well")
    path = study(tmp_path, source, {"secrets": ["GRID_DB"]}, accept="total <= 1 and state != bad")
    found = label(path, range(5))[1]
    assert found["total"][0] == len(SECRET)
    assert all("secret" in message for message in found["message"][1:])
    (job := tmp_path / "job").mkdir()
    pack(load_study(path), job)
    kept = [pd.read_parquet(shard).to_csv() for shard in tmp_path.glob("home/labels/**/*.parquet")]
    assert '""log"": [""<secret>""]' in "".join(kept)
    kept += [*capfd.readouterr(), found.to_csv(), (job / "submitted.yaml").read_text()]
    assert "made" not in "".join(kept)


def test_a_command_gets_a_secret_which_is_no_part_of_its_fingerprint(tmp_path, monkeypatch):
    script = 'grep -q \'"x": 0\' && echo "${#1}" || { echo "$1 is wrong"; exit 1; }'
    settings = {"command": ["sh", "-c", script, "sh", "{secret:GRID_DB}"]}
    task = task_of(tmp_path, simulator=settings)
    with pytest.raises(InputError, match="secret GRID_DB is not set"):
        labels(task, [0])
    for word in (SECRET, "changed"):
        monkeypatch.setenv("GRID_DB", word)
        found = labels(task, [0, 1])
        assert found["total"][0] == len(word)
        assert found["message"][1] == "it ended with exit status 1: <secret> is wrong"
    assert task_of(tmp_path, simulator=settings).simulator.fingerprint == task.simulator.fingerprint
