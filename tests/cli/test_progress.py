import io
import logging
import subprocess
import sys

from rich.console import Console

from orchestrator.cli.progress import Bars, Lines, showing_progress

NOISY = """
import ctypes, subprocess
from orchestrator.cli.progress import showing_progress

with showing_progress():
    print("python")
    subprocess.run(["echo", "child"])
    ctypes.CDLL(None).puts(b"native")
print("result")
"""


def test_what_a_simulator_prints_stays_out_of_the_result():
    done = subprocess.run([sys.executable, "-c", NOISY], capture_output=True, text=True, check=True)
    assert done.stdout == "result\n"
    assert set(done.stderr.split()) == {"python", "child", "native"}


def test_a_log_gets_a_line_on_progress_only_after_a_quiet_spell():
    for quiet_s, expected in ((0, ["label: labels 1,000/2,000"]), (60, [])):
        out = io.StringIO()
        progress = Lines(Console(file=out), quiet_s)
        progress.begin("label")
        progress.advance("labels", 1000, 2000)
        progress.end("label", "all new")
        first, *middle, last = out.getvalue().splitlines()
        assert (first, middle) == ("label: started", expected)
        assert last.startswith("label: done in") and last.endswith(", all new")


def test_bars_show_the_running_counts_and_leave_a_line_for_a_finished_stage():
    out = Console(file=io.StringIO(), width=100)
    bars = Bars(out)

    def screen():
        with out.capture() as capture:
            out.print(bars.display.get_renderable())
        return capture.get().splitlines()

    bars.begin("calibrate")
    bars.advance("batches", 2, 2)
    bars.advance("[/trials]", 1, 4)
    bars.advance("batches", 1, 2)
    outer, inner = screen()
    assert "calibrate" in outer and "[/trials] 1/4" in outer and "batches 1/2" in inner
    bars.advance("batches", 2, 2)
    assert len(screen()) == 1
    bars.end("calibrate", "margin [0.1]")
    assert "margin [0.1]" in out.file.getvalue() and "trials" not in screen()[0]


def test_a_tasks_logged_warning_is_labelled_and_shown_once(capfd):
    with showing_progress():
        for _ in range(2):
            logging.getLogger("orchestrator_tasks.network").warning("bus 7 is isolated")
    shown = capfd.readouterr().err.lower()
    assert shown.count("warning: bus 7 is isolated") == 1
