"""What our nodes start a worker with: Ray's own script, under the user's HOME.

Simulators look for licences and settings there. A job's driver is a worker's child, and has it too.
"""

import os
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

if __name__ == "__main__":
    script = Path(find_spec("ray").origin).parent / "_private/workers/default_worker.py"  # type: ignore[union-attr, arg-type]
    if sys.path[0] == str(Path(__file__).resolve().parent):
        del sys.path[0]  # this folder's modules would shadow a user's

    from orchestrator.runtime.quiet import PRIVATE_HOME, USER_HOME

    if os.environ["HOME"] == os.environ[PRIVATE_HOME]:  # unless a job has chosen its own
        os.environ["HOME"] = os.environ[USER_HOME]
    runpy.run_path(str(script), run_name="__main__")
