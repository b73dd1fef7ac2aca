"""Calling the user's model or draw function, in this process."""

import contextlib
import importlib
import sys
import tempfile
from pathlib import Path
from typing import Any

from orchestrator.data.credentials import Redactor
from orchestrator.errors import InputError
from orchestrator.simulators.child import describe, load_function
from orchestrator.simulators.settings import Code
from orchestrator.simulators.user_files import UserFiles


def call_user(code: Code, files: UserFiles, *arguments: Any) -> Any:
    """The files are imported afresh and then forgotten, so that an edit always takes effect."""
    with tempfile.TemporaryDirectory(prefix="orchestrator-code-") as temporary:
        folder, before = Path(temporary).resolve(), set(sys.modules)
        files.unpack(folder)
        sys.path.insert(0, str(folder))
        importlib.invalidate_caches()
        try:
            with contextlib.redirect_stdout(sys.stderr), contextlib.chdir(Path.cwd()):
                file = code.file and folder / code.file.name
                return load_function(file, code.module, code.name)(*arguments)
        except (Exception, SystemExit) as error:
            hint = ""
            if isinstance(error, FileNotFoundError):
                hint = " Here, open it as Path(__file__).with_name(name)."
            cause = Redactor()(describe(error, folder))
            raise InputError(f"{code} failed: {cause}{hint}") from error
        finally:
            sys.path.remove(str(folder))
            sys.path_importer_cache.pop(str(folder), None)
            for name in set(sys.modules) - before:
                if str(getattr(sys.modules[name], "__file__", "")).startswith(str(folder)):
                    del sys.modules[name]
