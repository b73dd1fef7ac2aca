"""Databases that another release of MLflow wrote. Most minor releases change the schema."""

import logging
import shlex
import shutil
import sqlite3
import tempfile
import time
from contextlib import closing
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.errors import RunError

if TYPE_CHECKING:
    from sqlalchemy import URL

_log = logging.getLogger("orchestrator")


def migrate(path: Path) -> None:
    """Bring a SQLite file up to date, and keep a backup. A failure leaves it as it was."""
    import sqlalchemy

    if not _is_older(sqlalchemy.URL.create("sqlite", database=str(path))):
        return
    backup = path.with_name(f"{path.name}.{time.strftime('%Y%m%dT%H%M%S')}.backup")
    with (
        tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch,
        closing(sqlite3.connect(path, timeout=30)) as database,
    ):
        # Held to the end, so that nothing is written between the copy and its return.
        database.executescript("PRAGMA locking_mode = EXCLUSIVE; BEGIN EXCLUSIVE; COMMIT")
        before, draft = Path(scratch, "before.db"), Path(scratch, "draft.db")
        with closing(sqlite3.connect(before)) as copy:
            database.backup(copy)
        shutil.copymode(path, before)
        shutil.copyfile(before, draft)
        _upgrade(draft, path)
        before.replace(backup)
        with closing(sqlite3.connect(draft)) as migrated:
            migrated.backup(database)  # one transaction
    _log.warning(f"{path} was migrated to MLflow {version('mlflow')}. Its backup is {backup}")


def require_current(url: "URL") -> None:
    """For a database that others may use, whom a migration would lock out."""
    if _is_older(url):
        shown = shlex.quote(url.set(query={}).render_as_string(hide_password=True))
        raise RunError(
            f"an older MLflow wrote this database. Back it up, then run: mlflow db upgrade {shown}"
        )


def _is_older(url: "URL") -> bool:
    """Raises for a newer schema. An empty database is neither."""
    import sqlalchemy
    from alembic.migration import MigrationContext

    with sqlalchemy.create_engine(url, poolclass=sqlalchemy.NullPool).connect() as connection:
        found = MigrationContext.configure(connection).get_current_revision()
    if found is not None and found not in _revisions():
        raise RunError(
            f"a newer MLflow than {version('mlflow')} wrote the database {url.database} "
            f"(schema {found}). Run: pip install --upgrade mlflow"
        )
    return found not in (None, _revisions()[0])


@cache
def _revisions() -> tuple[str, ...]:
    """The schemas that the installed MLflow knows, newest first."""
    from alembic.script import ScriptDirectory
    from mlflow.store import db_migrations

    scripts = ScriptDirectory(db_migrations.__path__[0])
    return tuple(script.revision for script in scripts.walk_revisions())


def _upgrade(draft: Path, original: Path) -> None:
    import sqlalchemy
    from mlflow.db import upgrade

    try:
        upgrade.callback(sqlalchemy.URL.create("sqlite", database=str(draft)).render_as_string())
    except Exception as error:
        reason = str(error).strip().partition("\n")[0] or type(error).__name__
    else:
        return
    # Outside the handler, so that this is the cause that a warning gives.
    raise RunError(f"MLflow could not migrate {original}, which is unchanged: {reason}")
