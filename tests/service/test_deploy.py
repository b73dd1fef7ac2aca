"""What can be checked of deploy/ without a container engine."""

import configparser
import re
import shlex
import shutil
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest
import typer
import yaml

from orchestrator import __version__
from orchestrator.cli import app
from orchestrator.runtime.quiet import NO_REPORTING
from orchestrator.service.schedule_file import load_schedule
from orchestrator.tracking.store import QUIET

ROOT = Path(__file__).parents[2]
DEPLOY = ROOT / "deploy"
DOCKERFILE = (DEPLOY / "Dockerfile").read_text()
SERVICES = yaml.safe_load((DEPLOY / "compose.yaml").read_text())["services"]
MANIFESTS = {
    document["kind"]: document
    for path in (DEPLOY / "kubernetes").iterdir()
    for document in yaml.safe_load_all(path.read_text())
}
UNITS = sorted((DEPLOY / "systemd").iterdir())


def pods(node):
    if isinstance(node, dict) and "containers" in node:
        yield node
    elif isinstance(node, dict | list):
        for inner in node.values() if isinstance(node, dict) else node:
            yield from pods(inner)


def service_of(unit):
    parser = configparser.ConfigParser(interpolation=None)
    parser.read(unit)
    return parser["Service"]


def test_every_command_is_one_that_the_program_accepts():
    lines = [service.get("command", [""]) for service in SERVICES.values()]
    lines += [c.get("command", [""]) for pod in pods(MANIFESTS) for c in pod["containers"]]
    lines += [shlex.split(service_of(unit)["ExecStart"]) for unit in UNITS]
    lines += [shlex.split(MANIFESTS["RayJob"]["spec"]["entrypoint"])]
    ours = [line[1:] for line in lines if line[0].endswith("orchestrator")]
    assert len(ours) == 6
    for name, *words in ours:
        filled = [re.sub(r"\$\{\w+:-(.*)}", r"\1", word) for word in words]
        typer.main.get_command(app).commands[name].make_context(name, filled)


def test_the_image_is_quiet_and_built_from_files_that_exist():
    for name, value in {**NO_REPORTING, **QUIET, "RAY_AUTH_MODE": "token"}.items():
        assert re.search(rf'{name}="?{value}"?\s', DOCKERFILE)
    allowed = (DEPLOY / "Dockerfile.dockerignore").read_text().split()
    for line in re.findall("^COPY (.*) .*", DOCKERFILE, re.MULTILINE):
        assert all((ROOT / name).exists() and f"!{name}" in allowed for name in line.split())
    images = {c["image"] for pod in pods(MANIFESTS) for c in pod["containers"]}
    assert images == {SERVICES["head"]["image"]} == {f"grid-orchestrator:{__version__}"}
    cluster = MANIFESTS["RayJob"]["spec"]["rayClusterSpec"]
    assert cluster["rayVersion"].split(".")[:2] == version("ray").split(".")[:2]


def test_nothing_runs_as_root():
    assert re.findall("^USER (.*)", DOCKERFILE, re.MULTILINE) == ["10001:10001"]
    assert SERVICES["postgres"]["user"] == "postgres"
    assert [pod["securityContext"]["runAsNonRoot"] for pod in pods(MANIFESTS)] == [True] * 4
    assert {service_of(unit)["User"] for unit in UNITS} == {"orchestrator"}


def test_authentication_is_on_secrets_come_from_outside_and_ports_stay_on_loopback():
    assert "--app-name=basic-auth" in SERVICES["mlflow"]["command"]
    assert MANIFESTS["RayJob"]["spec"]["rayClusterSpec"]["authOptions"] == {"mode": "token"}
    variables = [pair for service in SERVICES.values() for pair in service["environment"].items()]
    secrets = [value for name, value in variables if re.search("TOKEN|PASSWORD|SECRET", name)]
    assert len(secrets) == 8 and all(re.fullmatch(r"\$\{\w+:\?.*}", value) for value in secrets)
    assert not MANIFESTS.keys() & {"Secret", "Service", "Ingress"}
    ports = [port for service in SERVICES.values() for port in service.get("ports", ())]
    assert ports == ["127.0.0.1:8265:8265", "127.0.0.1:5000:5000", "127.0.0.1:5001:5001"]


def test_the_cron_jobs_schedule_is_valid(tmp_path):
    (tmp_path / "schedule.yaml").write_text(MANIFESTS["ConfigMap"]["data"]["schedule.yaml"])
    assert [entry.name for entry in load_schedule(tmp_path / "schedule.yaml")] == ["nightly"]


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="systemd is not installed")
def test_systemd_accepts_the_units(tmp_path):
    for unit in UNITS:
        text = unit.read_text().replace(
            "/opt/grid-orchestrator/bin", str(Path(sys.executable).parent)
        )
        (tmp_path / unit.name).write_text(text)
    command = ["systemd-analyze", "verify", *tmp_path.iterdir()]
    checked = subprocess.run(command, capture_output=True, text=True)
    assert checked.returncode == 0 and "orchestrator-" not in checked.stderr, checked.stderr
