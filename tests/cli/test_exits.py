import errno
import signal
import subprocess
import sys

import pytest

from orchestrator import InputError, RunError
from orchestrator.cli.exits import exit_status


def raising(error):
    def command():
        raise error

    return command


@pytest.mark.parametrize(
    ("error", "status", "message"),
    [
        (InputError("bad [/b] \x1b[2J"), 2, "error: bad [/b] \\x1b[2J\n"),
        (RunError("stuck"), 1, "error: stuck\n"),
        (OSError(errno.ENOSPC, "No space left", "a.csv"), 1, "error: a.csv: No space left\n"),
    ],
)
def test_an_expected_error_is_one_plain_message(capsys, error, status, message):
    assert exit_status(raising(error)) == status
    assert capsys.readouterr() == ("", message)


def test_a_bug_keeps_its_traceback_and_so_does_any_error_when_debugging(monkeypatch):
    with pytest.raises(ZeroDivisionError):
        exit_status(raising(ZeroDivisionError()))
    monkeypatch.setenv("ORCHESTRATOR_DEBUG", "1")
    with pytest.raises(InputError):
        exit_status(raising(InputError()))


WAITING = """
import time
from orchestrator.cli import app, main


@app.command()
def wait():
    try:
        print("ready", flush=True)
        time.sleep(60)
    finally:
        print("cleaned up")

main(["wait"])
"""


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_lets_the_command_clean_up_and_gives_130(number):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([sys.executable, "-c", WAITING], **pipes) as process:
        assert process.stdout.readline() == "ready\n"
        process.send_signal(number)
        out, err = process.communicate(timeout=30)
    assert (process.returncode, out) == (130, "cleaned up\n")
    assert err.strip().startswith("Interrupted.")
