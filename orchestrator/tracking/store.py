"""Where MLflow keeps a home's runs, and how to connect without hanging or leaving loopback."""

import os
import re
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self
from urllib.parse import unquote, urlsplit

from filelock import FileLock

from orchestrator.data.proxies import proxy_exceptions
from orchestrator.errors import InputError, RunError
from orchestrator.tracking.migration import migrate, require_current

if TYPE_CHECKING:
    from mlflow import MlflowClient

# Without these MLflow sends telemetry, fetches a catalogue, and its server starts job processes.
QUIET = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
}
# The user's environment overrides these. MLflow's own retries wait minutes for a dead server.
_DEFAULTS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "10",
    "PGCONNECT_TIMEOUT": "5",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_LOGGING_LEVEL": "WARNING",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_UV_AUTO_DETECT": "false",
}
LOCATION_COLUMNS = (
    ("experiments", "artifact_location"),
    ("runs", "artifact_uri"),
    ("logged_models", "artifact_location"),
    ("model_versions", "source"),
    ("model_versions", "storage_location"),
)


@dataclass(frozen=True)
class Store:
    """The home's own database, or the one that ``MLFLOW_TRACKING_URI`` names."""

    home: Path
    external: str | None

    @classmethod
    def of(cls, home: Path) -> Self:
        external = os.environ.get("MLFLOW_TRACKING_URI", "").strip()
        return cls(Path(home).expanduser().resolve(), external or None)

    @property
    def database(self) -> Path:
        return self.home / "mlflow.db"

    @property
    def artifacts(self) -> Path:
        return self.home / "artifacts"

    @property
    def uri(self) -> str:
        if self.external is None:
            return _sqlite_uri(self.database)
        # SQLAlchemy's default driver depends on its version, so name the one that is installed.
        driver = "psycopg2" if find_spec("psycopg2") else "psycopg"
        return re.sub("^postgres(ql)?://", f"postgresql+{driver}://", self.external)

    @property
    def name(self) -> str:
        """Identifies the store in files and messages: no password, and no path of the home."""
        if self.external is None:
            return self.database.name
        return without_secrets(self.external).partition("?")[0].rstrip("/")

    @property
    def is_database(self) -> bool:
        return re.match(r"(sqlite|postgresql|mysql|mssql)(\+\w+)?://", self.uri) is not None

    @property
    def is_server(self) -> bool:
        return (self.external or "").startswith(("http://", "https://"))

    def path_of(self, location: str) -> Path | None:
        """The folder of a run's or a model's files, if that is among this home's artifacts."""
        path = Path(unquote(urlsplit(location).path))
        inside = location.startswith("file:") and self.artifacts in path.parents
        return path if inside and ".." not in path.parts else None

    def connect(self) -> "MlflowClient":
        """A client of a store that has just answered. Creates the database if there is none."""
        if not (self.is_database or self.is_server):
            raise InputError(
                f"MLFLOW_TRACKING_URI is {self.name!r}; it must begin with http://, https://, "
                "postgresql:// or sqlite:///"
            )
        os.environ.update({**_DEFAULTS, **os.environ, **QUIET, **proxy_exceptions(self.uri)})
        from mlflow import MlflowClient

        if self.is_server:
            client = MlflowClient(self.uri, self.uri)
            client.search_experiments(max_results=1)
            return client
        (self.home / "tracking").mkdir(parents=True, exist_ok=True)
        with FileLock(self.home / "tracking" / "database.lock"):
            if self.external is None:
                _create_sqlite(self.database, self.artifacts)
                migrate(self.database)
                _relocate(self.database, self.artifacts)
            else:
                self._prepare_external()
            return MlflowClient(self.uri, self.uri)

    @contextmanager
    def client(self) -> Iterator["MlflowClient"]:
        """A client for a command, with the store's failures turned into one line."""
        try:
            yield self.connect()
        except (InputError, RunError):
            raise
        except Exception as error:
            raise RunError(f"Cannot use MLflow at {self.name}: {cause(error)}") from error

    def _prepare_external(self) -> None:
        import sqlalchemy

        url = sqlalchemy.make_url(self.uri)
        if url.drivername == "postgresql+psycopg" and not find_spec("psycopg"):
            raise InputError("PostgreSQL needs a driver: install grid-orchestrator[postgres]")
        if url.get_backend_name() == "sqlite" and url.database:
            if not Path(url.database).exists():
                with FileLock(f"{url.database}.lock"):
                    _create_sqlite(Path(url.database), self.artifacts)
            elif Path(url.database).resolve() == self.database:
                migrate(self.database)
        # This also fails at once on a database that is down, where MLflow would retry for 100 s.
        require_current(url)


def without_secrets(text: str) -> str:
    """The text with the user and password of any URI removed.

    >>> without_secrets("postgresql://ann:p@ss@db/mlflow")
    'postgresql://db/mlflow'
    """
    return re.sub(r"(?<=://)\S*@", "", text)


def cause(error: BaseException) -> str:
    """One line on the error at the bottom of a chain, which is the one that says what happened."""
    while (deeper := error.__cause__ or error.__context__) and isinstance(deeper, Exception):
        error = deeper
    lines = str(error).strip().splitlines()
    return without_secrets(lines[0])[:300] if lines else type(error).__name__


def error_code(error: BaseException) -> str:
    """MLflow's name for a failure, such as ``RESOURCE_DOES_NOT_EXIST``."""
    return str(getattr(error, "error_code", ""))


def pages(search: Any, *arguments: Any, **options: Any) -> Iterator[Any]:
    """Every result of one of MLflow's searches."""
    page = search(*arguments, **options)
    yield from page
    while page.token:
        page = search(*arguments, **options, page_token=page.token)
        yield from page


def files_at(store: Store, location: str) -> Any:
    """MLflow's repository of the artifacts of a run or a model."""
    from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

    return get_artifact_repository(location, tracking_uri=store.uri)


def _sqlite_uri(path: Path) -> str:
    import sqlalchemy

    return sqlalchemy.URL.create("sqlite", database=str(path)).render_as_string()


def _create_sqlite(path: Path, artifacts: Path) -> None:
    """Create a database if there is none, in one step: MLflow cannot resume half a migration."""
    if not path.exists() or not path.stat().st_size:
        with tempfile.TemporaryDirectory(prefix=".", dir=path.parent) as scratch:
            draft = _empty_database(Path(scratch) / "mlflow.db")
            _relocate(draft, artifacts)
            draft.replace(path)


def _relocate(path: Path, artifacts: Path) -> None:
    """Follow a home that has moved. The default experiment's location tells where it was."""
    with closing(sqlite3.connect(path, timeout=30)) as database, database:
        query = "SELECT artifact_location FROM experiments WHERE experiment_id = 0"
        (default,) = database.execute(query).fetchone() or ("",)
        old, new = default.removesuffix("0"), f"{artifacts.as_uri()}/"
        if old != new and re.fullmatch("file:.*/artifacts/", old):
            for table, column in LOCATION_COLUMNS:
                moved = f"rtrim(replace({column} || '/', ?, ?), '/')"
                database.execute(f"UPDATE {table} SET {column} = {moved}", (old, new))


def _empty_database(path: Path) -> Path:
    """Write an empty database. Its migrations take seconds, so the user's cache keeps a copy."""
    from mlflow import MlflowClient

    cache = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache").expanduser() / "grid-orchestrator"
    template = cache / f"mlflow-{version('mlflow')}.db"
    with suppress(OSError, sqlite3.Error):
        shutil.copyfile(template, path)
        with closing(sqlite3.connect(path)) as database:
            if database.execute("SELECT count(*) FROM experiments").fetchone() == (1,):
                return path
    path.unlink(missing_ok=True)
    MlflowClient(_sqlite_uri(path), _sqlite_uri(path)).search_experiments()
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE experiments SET artifact_location = 'file:///artifacts/0'")
    with suppress(OSError):
        cache.mkdir(parents=True, exist_ok=True)
        Path(shutil.copyfile(path, template.with_suffix(f".{os.getpid()}"))).replace(template)
    return path
