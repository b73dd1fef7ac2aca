import json

import pytest
from jsonschema import Draft202012Validator

from orchestrator.data.yaml_files import read_yaml
from orchestrator.settings.loading import bundled, study_path
from orchestrator.settings.schema import study_schema


@pytest.fixture(scope="module")
def validator():
    schema = json.loads(json.dumps(study_schema(), allow_nan=False))
    Draft202012Validator.check_schema(schema)
    return Draft202012Validator(schema)


def as_an_editor_sees(name):
    return json.loads(json.dumps(read_yaml(study_path(name))))


@pytest.mark.parametrize("name", dict(bundled()))
def test_every_bundled_study_fits_the_schema(validator, name):
    validator.validate(as_an_editor_sees(name))


@pytest.mark.parametrize(
    ("section", "key", "value"),
    [("task", "netwrok", "case39"), ("task", "kind", "n2"), ("certify", "confidence", 95)],
)
def test_the_schema_finds_a_mistake_in_its_own_section(validator, section, key, value):
    study = as_an_editor_sees("n1-case39")
    study.setdefault(section, {})[key] = value
    assert [error.path[0] for error in validator.iter_errors(study)] == [section]
