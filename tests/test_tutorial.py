"""Follows docs/tutorial.md as a reader would: saves its files and runs its commands, in order."""

import re
import runpy
import shlex
from pathlib import Path

import pandas as pd
import pytest

from orchestrator.cli import main

PAGE = (Path(__file__).parents[1] / "docs/tutorial.md").read_text(encoding="utf-8")


def wording(text):
    """The words of a first sentence, since figures differ a little between machines."""
    return re.findall(r"[A-Za-z]+", re.split(r"\.\s", text)[0])


def test_the_tutorial_leads_to_a_confirmed_schedule(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("ORCHESTRATOR_HOME", str(tmp_path / "home"))
    for name, text in re.findall(r"as `([\w.]+)`:\n\n```\w+\n(.*?)```", PAGE, re.DOTALL):
        Path(name).write_text(text)
    for line, shown in re.findall(r"```sh\n(.*?)\n```\s+(?:```text\n(.*?)```)?", PAGE, re.DOTALL):
        program, *arguments = shlex.split(line)
        if program == "python":
            day = runpy.run_path(*arguments)
        else:
            with pytest.raises(SystemExit) as stop:
                main(arguments)
            assert stop.value.code == 0, line
        printed = capfd.readouterr().out
        assert not shown or wording(printed) == wording(shown)

    made = pd.read_csv("decisions.csv")
    assert made["in_range"].tolist() == [True, True, False]
    assert made["farm_mw"][0] == pytest.approx(4) and made["farm_mw"][1] < 10
    simulate = runpy.run_path("feeder.py")["simulate"]
    hours = [simulate(*point) for point in zip(*day["fed_in"], day["load_mw"], strict=True)]
    assert 238 < max(hour["current_a"] for hour in hours) <= 240
    assert 1.048 < max(max(hour["voltage_pu"].values()) for hour in hours) <= 1.05
