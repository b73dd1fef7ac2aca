"""A real FMU, compiled from swing.c."""

import json
import re
import subprocess
import sys
import zipfile
from pathlib import Path

import fmpy
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

from orchestrator import InputError
from orchestrator.data.features import elements
from orchestrator.labelling.files import label_file
from orchestrator.labelling.simulation import label_directly
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check

DESCRIPTION = """<?xml version="1.0" encoding="UTF-8"?>
<fmiModelDescription fmiVersion="2.0" modelName="swing" guid="1" numberOfEventIndicators="0">
  <{interface} modelIdentifier="swing"/>
  <DefaultExperiment stopTime="1" tolerance="1e-9"/>
  <ModelVariables>
    <ScalarVariable name="rotor.angle" valueReference="0" causality="output" initial="exact">
      <Real start="0"/></ScalarVariable>
    <ScalarVariable name="rotor.speed" valueReference="1" causality="output" initial="exact">
      <Real start="0"/></ScalarVariable>
    <ScalarVariable name="der(rotor.angle)" valueReference="2"><Real derivative="1"/>
      </ScalarVariable>
    <ScalarVariable name="der(rotor.speed)" valueReference="3"><Real derivative="2"/>
      </ScalarVariable>
    <ScalarVariable name="power_pu" valueReference="4" causality="input">
      <Real start="0"/></ScalarVariable>
    <ScalarVariable name="rotor.H" valueReference="5" causality="parameter" variability="fixed">
      <Real start="4"/></ScalarVariable>
    <ScalarVariable name="peak_pu" valueReference="6" causality="calculatedParameter"
      variability="fixed"><Real/></ScalarVariable>
    <ScalarVariable name="lines" valueReference="0" causality="parameter" variability="fixed">
      <Integer start="2"/></ScalarVariable>
    <ScalarVariable name="in_step" valueReference="0" causality="output" variability="discrete">
      <Boolean/></ScalarVariable>
  </ModelVariables>
  <ModelStructure>
    <Outputs><Unknown index="1"/><Unknown index="2"/><Unknown index="9"/></Outputs>
    <Derivatives><Unknown index="3"/><Unknown index="4"/></Derivatives>
  </ModelStructure>
</fmiModelDescription>
"""
VARIABLES = {"inertia_s": "rotor.H", "swing_rad": "max(rotor.angle)"}
POINTS = pd.DataFrame({"power_pu": [0.5, 1.2, 0.95], "lines": [1, 2, 1], "inertia_s": [3, 5, 4]})


@pytest.fixture(scope="module")
def binary(tmp_path_factory):
    built = tmp_path_factory.mktemp("fmu") / "swing"
    headers, source = Path(fmpy.__file__).with_name("c-code"), Path(__file__).with_name("swing.c")
    # The standard wants every function exported. Those that this model has no use for refuse.
    standard = re.findall(r"fmi2FullName\((fmi2\w+)\)", (headers / "fmi2Functions.h").read_text())
    unused = [name for name in standard if f"{name}(" not in source.read_text()]
    (rest := built.with_name("rest.c")).write_text(
        "".join(f"int {name}(void) {{ return 3; }}\n" for name in unused)
    )
    compiler = ["cc", "-shared", "-fPIC", "-I", headers]
    subprocess.run([*compiler, source, rest, "-o", built, "-lm"], check=True)
    return built.read_bytes()


def study(folder, binary, *overrides, interface="CoSimulation", platform=fmpy.platform):
    with zipfile.ZipFile(folder / "swing.fmu", "w") as unit:
        files = {
            "modelDescription.xml": DESCRIPTION.format(interface=interface),
            f"binaries/{platform}/swing{fmpy.sharedLibraryExtension}": binary,
        }
        for name, content in files.items():
            unit.writestr(zipfile.ZipInfo(name), content)
    task = {
        "kind": "custom",
        "simulator": {"fmu": "swing.fmu", "variables": VARIABLES},
        "accept": "in_step and swing_rad <= 1.3",
        "decisions": {"power_pu": [0, 2], "lines": {"low": 1, "high": 2, "integer": True}},
        "instances": {"inertia_s": [3, 5]},
        "maximise": "power_pu",
    }
    (folder / "study.yaml").write_text(json.dumps({"name": "swing", "task": task}))
    return load_study(folder / "study.yaml", ["engine.kind=inline", *overrides])


def reference(power_pu, lines, inertia_s, times_s):
    def slopes(_, x):
        return [x[1], 50 * np.pi / inertia_s * (power_pu - lines * np.sin(x[0]) - 0.01 * x[1])]

    return solve_ivp(slopes, (0, times_s[-1]), [0, 0], t_eval=times_s, rtol=1e-10, atol=1e-12).y


@pytest.mark.parametrize("interface", ["CoSimulation", "ModelExchange"])
def test_final_least_largest_and_traced_values_agree_with_scipy(tmp_path, binary, interface):
    reads = {"last": "rotor.angle", "least": "min(der(rotor.angle))", "all": "trace(rotor.angle)"}
    kept = {**dict.fromkeys(reads, "float"), "finished": "bool"}
    settings = {"variables": VARIABLES | reads, "outputs": kept, "stop_s": 2, "step_s": 0.01}
    changes = [f"task.simulator.{key}={json.dumps(value)}" for key, value in settings.items()]
    task = check(study(tmp_path, binary, *changes, interface=interface))
    found = label_directly(task.simulator, POINTS)
    for row in (0, 1):
        angle, speed = reference(*POINTS.loc[row], np.linspace(0, 2, 201))
        measured = found.loc[row, ["last", "least", "swing_rad", *elements(found, "all")]]
        expected = [angle[-1], speed.min(), angle.max(), *angle]
        assert measured.tolist() == pytest.approx(expected, abs=1e-4)
    assert found["in_step"].tolist() == found["finished"].tolist() == [True, True, False]
    assert task.target.accepted(found).tolist() == [True, False, False]


def test_an_error_and_a_hang_are_their_points_outcomes(tmp_path, binary):
    task = check(study(tmp_path, binary, "task.simulator.timeout_s=1"))
    found = label_directly(task.simulator, POINTS.assign(inertia_s=[-1, 99, 4]))
    assert found["outcome"].tolist() == ["error", "timeout", "ok"]
    assert "the inertia must be positive" in found["message"][0]


def test_a_further_reading_keeps_the_labels_and_another_experiment_does_not(tmp_path, binary):
    def new(*overrides):
        loaded = study(tmp_path, binary, *overrides)
        return label_file(loaded, tmp_path / "in.csv", tmp_path / "o.csv", home=tmp_path / "h").new

    POINTS.to_csv(tmp_path / "in.csv", index=False)
    assert new() == 3
    assert new("task.simulator.variables.fastest=max(rotor.speed)", "task.accept=fastest < 9") == 0
    _, speed = reference(*POINTS.loc[0], np.linspace(0, 1, 501))
    assert pd.read_csv(tmp_path / "o.csv")["fastest"][0] == pytest.approx(speed.max(), abs=1e-4)
    assert new("task.simulator.stop_s=0.5") == 3


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ("simulator.variables.inertia_s=H", "no parameter or input 'H'. Did you mean 'rotor.H'"),
        ("simulator.variables.inertia_s=peak_pu", "peak_pu cannot be set"),
        ("simulator.variables.inertia_s=lines", "give inertia_s `integer: true`"),
        ("simulator.variables.inertia_s=power_pu", "both power_pu and inertia_s"),
        ("simulator.variables.swing_rad=max(rotor.angel)", "Did you mean 'rotor.angle'"),
        ("accept=voltage <= 1", "no numeric variable 'voltage'"),
        ("simulator.batch=4", "leave out batch"),
    ],
)
def test_a_mistake_is_named_before_any_run(tmp_path, binary, change, cause):
    with pytest.raises(InputError, match=cause):
        check(study(tmp_path, binary, f"task.{change}"))


def test_an_fmu_that_cannot_run_here_is_refused_with_the_cause(tmp_path, binary, monkeypatch):
    with pytest.raises(InputError, match=f"no binary for {fmpy.platform}"):
        check(study(tmp_path, binary, platform="linux32"))
    with pytest.raises(InputError, match=r"swing\.fmu cannot be loaded"):
        label_directly(check(study(tmp_path, b"no library")).simulator, POINTS)
    loaded = study(tmp_path, binary)
    (tmp_path / "swing.fmu").write_text("no archive")
    with pytest.raises(InputError, match="is not an FMU"):
        check(loaded)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(InputError, match=r"grid-orchestrator\[fmu\]"):
        check(loaded)
