"""The commands of deploy/compose.yaml, as plain processes on two hosts.

One has the head. The other has a worker node, PostgreSQL, MLflow and the served policy.
"""

import json
import os
import re
import secrets
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pandas as pd
import psutil
import pytest

import orchestrator
from tests.runtime.processes import HANG_S, family, running, slow, until
from tests.service.hosts import two_hosts
from tests.service.test_deploy import DEPLOY, DOCKERFILE, SERVICES
from tests.service.toy import decisions_in
from tests.tracking.servers import postgresql_programs

pytestmark = [slow, pytest.mark.timeout(1200)]

BIN = Path(sys.executable).parent
SECRETS = ("RAY_AUTH_TOKEN", "POSTGRES_PASSWORD", "MLFLOW_TRACKING_PASSWORD", "MLFLOW_SECRET_KEY")
GIVEN = {
    **{name: secrets.token_hex(32) for name in SECRETS},
    "WORKERS": "1",
    "POLICY": "toy@champion",
}
IMAGE = dict(
    re.findall(r'(\w+)="?([^\s"]*)', re.search(r"^ENV (.*?)\n\n", DOCKERFILE, re.M | re.S)[1])
)
NOBODY = ["setpriv", "--reuid=65534", "--regid=65534", "--clear-groups"]
REQUEST = """
import http.client, sys
place, path, *body = sys.argv[1:]
connection = http.client.HTTPConnection(place, timeout=120)
headers = {"Content-Type": "application/json"}
connection.request("POST" if body else "GET", path, *body, headers=headers)
answer = connection.getresponse()
print(answer.status, answer.read().decode())
"""


def request(host, *arguments):
    return host.run(sys.executable, "-S", "-c", REQUEST, *arguments).stdout.partition(" ")[::2]


def in_container(text, data):
    text = re.sub(r"\$\{(\w+):.*}", lambda found: GIVEN[found[1]], text)
    return re.sub(r"(?<![\w/])/data\b", str(data), text).replace("/etc/", f"{DEPLOY}/")


def variables_of(name, data):
    """Those of the image and the service. MLflow must find no docker."""
    path = [str(BIN), *(p for p in os.get_exec_path() if not Path(p, "docker").exists())]
    given = {**IMAGE, **SERVICES[name]["environment"]}
    own = {key: in_container(value, data) for key, value in given.items()}
    return {"PATH": os.pathsep.join(path), "HOME": str(data), "LANG": "C.UTF-8", **own}


@contextmanager
def process_on(host, command, data, variables, ready):
    with (data / "log").open("w") as log:
        process = subprocess.Popen(
            [*host.prefix, *command], cwd=data, env=variables, stdout=log, stderr=log
        )
    try:
        until(lambda: process.poll() is not None or ready((data / "log").read_text()))
        assert process.poll() is None, (data / "log").read_text()
        yield process
    finally:
        started = family(process) if process.poll() is None else []
        process.terminate()
        for left in running(psutil.wait_procs(started, timeout=20)[1]):
            with suppress(psutil.NoSuchProcess):
                left.kill()
        process.wait()


@contextmanager
def service(host, name, folder, ready, **more):
    """Restarted as Compose would, since a Ray node on a busy machine can give up on its start."""
    (data := folder / name).mkdir()
    command = [in_container(word, data) for word in SERVICES[name]["command"]]
    variables = variables_of(name, data) | more
    with ExitStack() as stack:
        for last in (False, False, True):
            try:
                stack.enter_context(process_on(host, command, data, variables, ready))
                break
            except AssertionError as failure:
                if last or "Ray did not start" not in str(failure):
                    raise
        yield


@contextmanager
def database(host):
    """What the image does: a user with a password, and a database of that name."""
    programs, user = postgresql_programs(), SERVICES["postgres"]["environment"]["POSTGRES_USER"]
    with tempfile.TemporaryDirectory() as place:
        (folder := Path(place)).joinpath("password").write_text(GIVEN["POSTGRES_PASSWORD"])
        shutil.chown(folder, 65534)
        options = f"-D data -U {user} -A scram-sha-256 --pwfile=password -E UTF8 --no-locale -N"
        host.run(*NOBODY, programs / "initdb", *options.split(), cwd=folder, check=True)
        with (folder / "data/pg_hba.conf").open("a") as rules:
            rules.write("host all all all scram-sha-256\n")
        line = [*NOBODY, programs / "postgres", "-D", "data", "-h", "postgres", "-k", "", "-F"]
        variables = {"PATH": os.environ["PATH"], "PGPASSWORD": GIVEN["POSTGRES_PASSWORD"]}
        with process_on(host, line, folder, variables, lambda log: "ready to accept" in log):
            host.run(
                programs / "createdb", "-hpostgres", "-U", user, user, env=variables, check=True
            )
            yield


def listening(host):
    """The address and the program of each listening socket."""
    rows = [row.split() for row in host.run("ss", "-Hltnp").stdout.splitlines()]
    return [(row[3].rpartition(":")[0], row[5].split('"')[1]) for row in rows]


def test_a_study_runs_on_two_hosts_and_its_champion_is_served(toy, watch, tmp_path, monkeypatch):
    pytest.importorskip("flask_wtf", reason="MLflow's passwords need mlflow[auth]")
    monkeypatch.setattr("orchestrator.tracking.session.spawn", lambda *_: None)
    with ExitStack() as stack:
        names = ["head"], ["worker", "postgres", "mlflow", "policy"]
        first, second = stack.enter_context(two_hosts(tmp_path, *names))

        def start(host, name, ready, **more):
            return stack.enter_context(service(host, name, tmp_path, ready, **more))

        stack.enter_context(database(second))
        start(second, "mlflow", lambda _: request(first, "mlflow:5000", "/health")[0] == "200")
        assert (
            request(first, "mlflow:5000", "/api/2.0/mlflow/experiments/get?experiment_id=0")[0]
            == "401"
        )
        watched = {"TOY_WATCH": str(watch.folder)}
        start(first, "head", lambda log: "The head is ready" in log, **watched)
        # Ray has no setting that binds these. docs/operations.md lists them.
        everywhere = [name for address, name in listening(first) if address in ("*", "0.0.0.0")]
        assert len(everywhere) == 6 and (
            everywhere.count("raylet"),
            everywhere.count("gcs_server"),
        ) == (2, 1)
        assert request(second, "head:8265", "/api/jobs/")[0] == "401"
        with monkeypatch.context() as patch:
            patch.setitem(
                SERVICES["worker"],
                "command",
                [*SERVICES["worker"]["command"], "--resource=dongle=1"],
            )
            start(second, "worker", lambda log: "Joined" in log, TOY_NODE="second", **watched)

        line = ["submit", toy, "--address=http://head:8265", "--out", tmp_path / "out"]
        line += ["--set=task.simulator.resources={dongle: 1}"]
        variables = variables_of("worker", tmp_path)
        job = second.run(BIN / "orchestrator", *line, env=variables, timeout=2 * HANG_S)
        assert job.returncode == 0 and "is now the champion" in job.stderr, job.stderr
        assert set(watch.calls()["node"]) == {"second"}

        start(second, "policy", lambda _: request(first, "policy:5001", "/ping")[0] == "200")
        body = {"dataframe_records": [{"load": 1}, {"load": 9}], "params": {"verify": True}}
        text = request(first, "policy:5001", "/invocations", json.dumps(body))[1]
        good, none = json.loads(text, parse_constant=pytest.fail)["predictions"]
        assert good["verified"] and (none["status"], none["cost"]) == ("uncertified", None)
        status, text = request(
            first, "policy:5001", "/invocations", '{"dataframe_records": [{"a": 1}]}'
        )
        assert status == "400" and "load" in text
    alone = orchestrator.run(toy, overrides=["engine.kind=inline"], home=tmp_path / "alone")
    pd.testing.assert_frame_equal(decisions_in(tmp_path / "out"), decisions_in(alone.output))
