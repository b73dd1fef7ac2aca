import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest
from pydantic import BaseModel

import orchestrator
from orchestrator.data.yaml_files import parse_value
from orchestrator.sections import Study
from orchestrator.settings.loading import load_study

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def first_block(page, language):
    return re.search(rf"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)[1]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", ["python", "embedding", "regions", "networks"])
def test_the_example_runs_and_its_assertions_hold(page, tmp_path, monkeypatch):
    example = first_block(f"docs/{page}.md", "python")
    assert "\nassert " in example
    monkeypatch.chdir(tmp_path)
    exec(compile(example, page, "exec"), {})


def test_the_example_study_is_valid(tmp_path):
    (tmp_path / "study.yaml").write_text(first_block("docs/settings.md", "yaml"))
    assert load_study(tmp_path).name == "my-dispatch"


def test_every_setting_is_documented_with_its_default():
    page = (ROOT / "docs/settings.md").read_text()
    rows = re.findall(r"^\| `(\w+\.\w+)` \| `?(.*?)`? \| .+ \|$", page, re.MULTILINE)
    documented = {key: parse_value(text) if text else None for key, text in rows}
    assert documented == {
        f"{name}.{key}": None if value == {} else value
        for name, field in Study.model_fields.items()
        if isinstance(field.default, BaseModel)
        for key, value in field.default
    }


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def test_every_name_that_a_page_shows_is_listed_as_public_and_can_be_imported():
    def names(text):
        return set(re.findall(r"`(orchestrator(?:_tasks)?(?:\.[A-Za-z_]+)+)[`(]", text))

    table = (ROOT / "docs/python.md").read_text().partition("\n## ")[0]
    listed = names(table)
    assert {"orchestrator.solver.Solver", "orchestrator.plots"} <= listed
    assert {f"orchestrator.{name}" for name in orchestrator.__all__} <= listed
    for name in listed:
        found = pkgutil.resolve_name(name)
        assert all(hasattr(found, member) for member in getattr(found, "__all__", ()))
    shown = {name for page in PAGES for name in names(page.read_text())} - {"orchestrator.tasks"}
    assert not {name for name in shown if not any(f"{name}.".startswith(f"{n}.") for n in listed)}


def test_the_public_functions_load_neither_ray_nor_mlflow():
    program = """
import sys, orchestrator
assert "numpy" not in sys.modules
for name in orchestrator.__all__:
    getattr(orchestrator, name)
print([name for name in ("ray", "mlflow", "optuna", "pandapower") if name in sys.modules])
"""
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.stdout.strip(), done.stderr) == ("[]", "")
