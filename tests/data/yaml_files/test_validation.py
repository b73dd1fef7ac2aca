from typing import Literal

import pytest
from pydantic import Field

from orchestrator import InputError
from orchestrator.data.yaml_files import read_yaml, validate
from orchestrator.sections import Settings


class Unit(Settings):
    max_mw: float = Field(1, gt=0)
    fuel: Literal["gas", "wind"] = "gas"


class Plant(Settings):
    name: str
    count: int = 1
    main: Unit = Unit()
    units: list[Unit] = Field(default_factory=list)
    spare: Unit | str | None = None


@pytest.fixture
def problems(tmp_path):
    def problems(text):
        path = tmp_path / "plant.yaml"
        path.write_text(text)
        with pytest.raises(InputError) as caught:
            validate(Plant, read_yaml(path), path, tmp_path)
        return str(caught.value).replace(f"{tmp_path}/", "")

    return problems


def test_all_problems_come_together_with_file_line_and_key(problems):
    text = "count: 1.5\nunits:\n  - max_mw: 2\n  - max_mw: 0\n    feul: gas\n"
    assert problems(text).split("\n  ") == [
        "4 problems:",
        "plant.yaml: name: is required",
        "plant.yaml, line 1: count: must be a whole number, not 1.5",
        "plant.yaml, line 4: units.1.max_mw: must be above 0, not 0",
        "plant.yaml, line 5: units.1.feul: unknown key. Did you mean 'fuel'?",
    ]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("main: {fuel: Wind}", "not 'Wind'. Did you mean 'wind'?"),
        ("max_mw: 3", "Did you mean 'main.max_mw' or"),
        ("main.max_mw: 3", "write `main: {max_mw: ...}`"),
        ("main: {max_mw:3}", "with a space after the colon"),
        ("main: {max_mw: 2,5}", "decimal point and no commas"),
        ("count: 20,000", "decimal point and no commas"),
        ("count: true", "count: must be a number, not true"),
        ("count:", "count: is empty, and must be a whole number"),
        ("main: {max_mw: .nan}", "must be a finite number"),
        ("main: 3", "must be a section"),
        ("spare: {max_w: 1}", "spare.max_w: unknown key. Did you mean 'max_mw'?"),
        ("zzz: 1", "The keys here: name, count, main, units, spare."),
    ],
)
def test_a_common_slip_gets_one_message_with_its_fix(problems, line, message):
    found = problems(f"name: a\n{line}")
    assert found.startswith("plant.yaml, line 2: ") and message in found
