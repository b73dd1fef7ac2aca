"""What the FMI standard asks of an importer, on sums.c as FMI 2 and as FMI 3."""

import json
import re
import subprocess
import zipfile
from pathlib import Path

import fmpy
import pandas as pd
import pytest

from orchestrator import InputError
from orchestrator.labelling.simulation import label_directly
from orchestrator.settings.loading import load_study
from orchestrator.study.loop import check

PARAMETER = 'causality="parameter" variability="fixed"'
SCALARS = [
    ("u", 0, 'causality="input"', 'start="0"'),
    ("mode", 1, PARAMETER, 'start="0"'),
    ("loads", 8, 'causality="output"', ""),
]
ARRAYS = [("gain", 2, PARAMETER, 'start="7"'), ("y", 5, 'causality="output"', "")]
THREE = {"low": 0, "high": 9, "size": 3}


def description(version, stepping):
    if version == 2:
        spread = [
            (f"{name}[{i + 1}]", at + i, *rest) for name, at, *rest in ARRAYS for i in (2, 0, 1)
        ]
        form = '<ScalarVariable name="{}" valueReference="{}" {}><Real {}/></ScalarVariable>'
        variables = [form.format(*variable) for variable in SCALARS + spread]
    else:
        form = '<Float64 name="{}" valueReference="{}" {} {}>{}</Float64>'
        variables = [form.format(*variable, "") for variable in SCALARS]
        variables += [form.format(*variable, '<Dimension start="3"/>') for variable in ARRAYS]
    return f"""<fmiModelDescription fmiVersion="{version}.0" modelName="sums" guid="1"
      instantiationToken="1"><CoSimulation modelIdentifier="sums"
      canBeInstantiatedOnlyOncePerProcess="true"
      canHandleVariableCommunicationStepSize="{stepping}"/>
      <DefaultExperiment stopTime="1" stepSize="0.4"/>
      <ModelVariables>{"".join(variables)}</ModelVariables><ModelStructure/></fmiModelDescription>"""


@pytest.fixture(scope="module")
def binary(tmp_path_factory):
    built, source = tmp_path_factory.mktemp("fmu") / "sums", Path(__file__).with_name("sums.c")
    headers = "".join(
        map(Path.read_text, Path(fmpy.__file__).parent.glob("c-code/fmi?Functions.h"))
    )
    names = set(re.findall(r"fmi[23]FullName\((fmi[23]\w+)\)", headers))
    rest = [
        f"int {name}() {{ return 0; }}" for name in names if f"{name}(" not in source.read_text()
    ]
    built.with_name("rest.c").write_text("\n".join(rest))
    subprocess.run(
        ["cc", "-shared", "-fPIC", source, built.with_name("rest.c"), "-o", built], check=True
    )
    return built.read_bytes()


@pytest.fixture(params=[2, 3])
def simulator(request, tmp_path, binary):
    def of(decisions, stepping="true", **settings):
        platform = fmpy.platform if request.param == 2 else fmpy.platform_tuple
        with zipfile.ZipFile(tmp_path / "sums.fmu", "w") as unit:
            unit.writestr("modelDescription.xml", description(request.param, stepping))
            unit.writestr(f"binaries/{platform}/sums{fmpy.sharedLibraryExtension}", binary)
        task = {
            "kind": "custom",
            "simulator": {"fmu": "sums.fmu", **settings},
            "accept": "finished and y <= 9 and time >= 0",
            "decisions": {"u": [0, 9], **decisions},
            "maximise": "u",
        }
        (tmp_path / "study.yaml").write_text(json.dumps({"name": "sums", "task": task}))
        return check(load_study(tmp_path)).simulator

    return of


def run(simulator, *rows):
    return label_directly(simulator, pd.DataFrame(rows, columns=list(simulator.inputs)))


def test_each_run_has_its_inputs_a_fresh_state_and_its_true_end(simulator):
    kept = {"outputs": {"loads": "int", "second": "float"}, "variables": {"second": "max(y[2])"}}
    sums = simulator({"gain": THREE, "mode": [0, 3]}, **kept)
    found = run(sums, *([2, 1, 3, 5, mode] for mode in (0, 0, 1, 2, 3)))
    # The last element also holds the input as the initialisation saw it.
    for row, time_s in enumerate((1, 1, 0.85)):
        values = found.loc[row, ["y[0]", "y[1]", "y[2]", "second", "time"]].tolist()
        assert values == pytest.approx(
            [2 * time_s, 6 * time_s, 10 * time_s + 2, 6 * time_s, time_s]
        )
    assert found["finished"][:3].tolist() == [True, True, False]
    assert found["loads"][:3].nunique() == 1
    assert "discarded the step at 0.8 s" in found["message"][3]
    assert "exit status 5" in found["message"][4]


def test_elements_may_be_set_one_by_one_also_in_a_strict_model(simulator, monkeypatch):
    monkeypatch.setenv("STRICT_FMU", "1")
    named = {"low": 0, "high": 9, "names": ["farm", "mill"]}
    sums = simulator({"k": named}, variables={"k[farm]": "gain[3]", "k[mill]": "gain[1]"})
    assert run(sums, [1, 2, 3]).filter(like="y[").iloc[0].tolist() == pytest.approx([3, 7, 3])


def test_a_vector_of_another_size_and_steps_that_miss_the_stop_are_refused(simulator):
    with pytest.raises(InputError, match="gain has 3 elements, and k has 2"):
        simulator({"k": THREE | {"size": 2}}, variables={"k": "gain"})
    with pytest.raises(InputError, match="gain has 3 elements, and gain has 1"):
        simulator({"gain": [0, 1]})
    with pytest.raises(InputError, match=r"0\.4 s do not end at 1 s"):
        simulator({}, stepping="false")
