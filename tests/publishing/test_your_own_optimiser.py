"""Runs docs/your-own-optimiser.md and examples/pypsa, on one policy that is really learnt."""

import inspect
import re
import shlex
import shutil
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from orchestrator.cli import main

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/your-own-optimiser.md").read_text()


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


@pytest.fixture(scope="module", autouse=True)
def after_the_pages_commands(tmp_path_factory):
    folder = shutil.copytree(ROOT / "examples/pypsa", tmp_path_factory.mktemp("own") / "pypsa")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        patch.syspath_prepend(folder)
        # The search among designs takes most of the study's time, and one design will do here.
        patch.setattr("orchestrator.methods.emulator.tuning._to_try", lambda *_: ((1,), 1))
        for line in blocks("sh"):
            with pytest.raises(SystemExit) as stop:
                main(shlex.split(line)[1:])
            assert stop.value.code == 0
        yield


def test_the_examples_run_and_their_assertions_hold():
    names = {}
    exec(compile("\n".join(blocks("python")), "your-own-optimiser.md", "exec"), names)
    m, simulate = names["m"], import_module("feeder").simulate
    hours = enumerate(names["load_share"])
    outputs = [simulate(m.solar[t].value, 2, m.battery[t].value, share) for t, share in hours]
    assert 1.048 < max(max(hour["voltage_pu"].values()) for hour in outputs) <= 1.05


def test_a_pypsa_day_passes_pypsas_own_power_flow_in_every_hour():
    example = import_module("schedule")
    added = inspect.getsource(example.add_limits)
    assert added in blocks("python") and len(added.splitlines()) + 2 <= 10  # the import, the call
    linear, limited = example.schedule(), example.schedule(example.add_limits)
    assert (linear.buses_t.v_mag_pu > 1.05).any(axis=1).sum() == 7
    voltage, lines = limited.buses_t.v_mag_pu, limited.lines_t
    assert len(voltage) == 24 and voltage.min(axis=None) >= 0.95
    assert 1.048 < voltage.max(axis=None) <= 1.05
    assert (np.hypot(lines.p0, lines.q0) <= limited.lines.s_nom).all(axis=None)
    assert np.ptp(limited.storage_units_t.state_of_charge["battery"]) > 6
