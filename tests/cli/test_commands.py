import io
import json
import re
from contextlib import redirect_stdout
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest

from orchestrator.cli import app, main
from orchestrator.cli.rows import report_decisions

NAME = "[bold]mine[/red] :smile:"
SETTINGS = {
    "name": json.dumps(NAME),
    "engine.kind": "inline",
    "data.samples": 600,
    "learn.trials": 0,
    "refine.rounds": 2,
    "refine.instances": 100,
    "margin.value": 0.002,
    "margin.instances": 20,
    "certify.instances": 60,
    "certify.max_failure_rate": 0.9,
}
STUDY = ["n1-case39", *(f"--set={key}={value}" for key, value in SETTINGS.items())]


@pytest.fixture(scope="module")
def home(tmp_path_factory):
    return tmp_path_factory.mktemp("home")


@pytest.fixture(scope="module")
def first(home):
    """A run whose target is out of reach of so few instances. It still publishes its policy."""
    with redirect_stdout(io.StringIO()) as out, pytest.raises(SystemExit) as stop:
        main(["run", *STUDY, "--set", "certify.max_failure_rate=1e-3", "--home", str(home)])
    report = Path(re.search("^Report +(.*)", out.getvalue(), re.MULTILINE)[1])
    summary = json.loads(report.with_name("summary.json").read_text())
    return SimpleNamespace(**summary, status=stop.value.code, out=out.getvalue(), report=report)


@pytest.fixture
def confirmed(first):
    return pd.read_parquet(Path(first.output) / "decisions.parquet").query("verified").head(4)


def test_run_prints_only_the_summary_as_json_and_reuses_its_work(command, first, home):
    result = command("run", *STUDY, "--json", "--out", "out", "--home", home)
    summary = json.loads(result.out)
    assert result.status == 0 and summary == json.loads(Path("out/summary.json").read_text())
    assert summary["simulations"]["new"] == 60  # another target gets other instances
    assert "certify: done in" in result.err and "\x1b" not in result.err


def test_a_missed_target_gives_the_verdict_the_report_and_status_3(first):
    assert first.status == 3 and first.out.splitlines()[0] == first.verdict
    assert first.verdict.startswith("Not certified") and first.report.is_file()


def test_runs_shows_the_whole_id_and_the_name_as_typed(command, first, home):
    lines = command("runs", "--home", home).out.splitlines()
    assert re.match(rf"{first.run_id} +{re.escape(NAME)} .* missed ", lines[-1])
    oldest = json.loads(command("runs", "--study", NAME, "--json", "--home", home).out)[-1]
    assert oldest["id"] == first.run_id and oldest["met"] is False
    assert command("sync", "--home", home).out == "Nothing was waiting to be sent.\n"


def test_label_keeps_the_order_and_the_users_columns(command, confirmed, home):
    points = confirmed.filter(regex="^(gen|load)_").assign(note=list("dcba"))
    points.rename(columns=str.upper).to_csv("points.csv", sep=";", decimal=",", index=False)
    result = command("label", *STUDY, "--points", "points.csv", "--out", "out.csv", "--home", home)
    labels = pd.read_csv("out.csv", float_precision="round_trip")
    assert (result.status, result.out) == (0, "")
    assert labels["secure"].all() and labels["NOTE"].tolist() == list("dcba")
    assert labels["load_3_mw"].tolist() == points["load_3_mw"].tolist()


def test_decide_repeats_the_certified_decisions(command, first, confirmed, home):
    confirmed.filter(regex="^load_").to_csv("loads.csv", index=False)
    files = ("--instances", "loads.csv", "--out", "out.parquet")
    result = command("decide", first.run_id, *files, "--verify", "--home", home)
    assert result.status == 0 and "4 confirmed" in result.err
    (warning,) = [line for line in result.err.splitlines() if "warning" in line]
    assert "is not certified" in warning  # its 60 instances are too few for the target
    assert pd.read_parquet("out.parquet")["cost"].tolist() == pytest.approx(list(confirmed["cost"]))


def test_decide_flags_an_impossible_instance_and_still_writes_the_others(command, first, confirmed):
    confirmed.filter(regex="^load_").mul([1, 9, 1, 1], axis=0).to_csv("loads.csv", index=False)
    files = ("--instances", "loads.csv", "--out", "out.csv")
    assert "no certificate covers rows 1, 2, 3, 4" in command("decide", first.output, *files).err
    assert set(pd.read_csv("out.csv")["status"]) == {"uncertified"}
    assert command("export", first.output, "--out", "out.lp").status == 2
    assert command("export", first.output, "--out", "out.lp", "--uncertified").status == 0
    result = command("decide", first.output, *files, "--uncertified")
    assert result.status == 3
    assert "(in_range): row 2\n" in result.err and "no decision (status): row 2\n" in result.err
    assert pd.read_csv("out.csv")["cost"].notna().tolist() == [True, False, True, True]


def test_a_decision_that_the_simulator_rejects_does_not_stand(capsys):
    decisions = pd.DataFrame({"status": "feasible", "in_range": True, "verified": [True, False]})
    assert report_decisions(decisions, False, Path("out.csv"))
    assert not report_decisions(decisions, True, Path("out.csv"))
    assert "not confirmed by the simulator (verified): row 2" in capsys.readouterr().err


def test_check_prints_the_settings_in_force_and_creates_nothing(command):
    result = command("check", "n1-case39", "--set", "margin.value=1e-3", "--json")
    assert result.status == 0 and json.loads(result.out)["margin"]["value"] == 0.001
    assert command("runs").status == 0 and not list(Path().iterdir())


def test_list_and_schema_print_their_result(command):
    assert re.search("^n1-case39 +N-1", command("list").out, re.MULTILINE)
    assert "certify" in json.loads(command("schema").out)["properties"]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run n1-case39 --set data.sample=5", "Did you mean 'samples'?"),
        ("run [/red]", "[/red]"),
        ("check n1-case39 --set learn.model=tre", "'tree'"),
        ("label n1-case39 --points rows.csv --out earlier.csv", "rows.csv lacks"),
        ("label n1-case39 --points rows.csv --out ./rows.csv", "would overwrite the input"),
        ("label n1-case39 --points rows.csv --out out.txt", "must end in"),
        ("decide . --instances rows.csv --out earlier.csv", "holds no policy"),
        ("decide somewhere", "--instances"),
        ("ui --port 0", "--port"),
    ],
)
def test_bad_input_gets_a_message_and_status_2_and_changes_nothing(command, line, message):
    before = {"rows.csv": "a,b\n1,2\n", "earlier.csv": "earlier"}
    for name, text in before.items():
        Path(name).write_text(text)
    result = command(*line.split())
    assert (result.status, result.out) == (2, "") and message in result.err
    assert {path.name: path.read_text() for path in Path().iterdir()} == before


def test_the_manual_names_every_command():
    manual = (Path(__file__).parents[2] / "docs" / "commands.md").read_text(encoding="utf-8")
    assert [c.name for c in app.registered_commands if f"`{c.name}" not in manual] == []
