"""A policy's programs, after a journey that keeps no file modes."""

import os
import shutil

import pandas as pd
import pytest

import orchestrator
from orchestrator import tracking
from tests.service.toy import STUDY
from tests.tracking.servers import mlflow_server

FILES = {
    "solver": '#!/bin/sh\ntest -f empty && test -f "ä #1 50%?.txt" && ./helper "$1"\n',
    "helper": 'sed "1s/x/flow/" "$1"\n',  # only a shell can tell that this is a program
    "empty": "",
    "ä #1 50%?.txt": "data",
}
SIMULATOR = """{command: [./solver, "{input}"], format: csv, batch: 100}
  files: [helper, empty, "ä #1 50%?.txt"]"""


def test_a_policy_from_a_server_verifies_with_its_programs(tmp_path, monkeypatch):
    (study := tmp_path / "study").mkdir()
    for name, text in FILES.items():
        (study / name).write_text(text)
        (study / name).chmod(0o755 if name in ("solver", "helper") else 0o644)
    text = STUDY.replace('{function: "simulator.py:simulate"}', SIMULATOR)
    (study / "study.yaml").write_text(text, encoding="utf-8")
    with mlflow_server(tmp_path / "server") as uri:
        monkeypatch.setenv("MLFLOW_TRACKING_URI", uri)
        orchestrator.run(study, overrides=["engine.kind=inline"], home=tmp_path / "first")
        shutil.rmtree(study)
        folder = tracking.fetch_policy(tmp_path / "second", "toy@champion")
    assert os.access(folder / "files/0/solver", os.X_OK)
    assert not os.access(folder / "files/0/empty", os.X_OK)
    decided = orchestrator.load_policy(folder).decide(pd.DataFrame({"load": [1.0]}), verify=True)
    assert decided["verified"].all() and decided["flow"][0] == pytest.approx(decided["x"][0])
