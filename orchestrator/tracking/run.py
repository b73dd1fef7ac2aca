"""The run that a study writes to. Each call appends to the journal and returns."""

import hashlib
import logging
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from orchestrator.storage.registration import Registration
from orchestrator.tracking.session import Session
from orchestrator.tracking.store import Store
from orchestrator.tracking.tables import dataset_schema, write_json, write_table
from orchestrator.tracking.values import (
    as_markdown,
    as_text,
    flatten,
    model_name,
    safe_name,
    split_metrics,
    unused,
)

if TYPE_CHECKING:
    import pandas as pd

Values: TypeAlias = Mapping[str, Any]

# MLflow cuts parameters at 6000 characters and tags at 8000, without a word.
MAX_VALUE = 6000

INTERRUPTED_S = 4.0  # the wait for a sender after Ctrl-C

_log = logging.getLogger("orchestrator")


class Run:
    """One MLflow run. No method raises: what cannot be recorded gives a warning."""

    def __init__(self, session: Session) -> None:
        self._session = session
        self._number = session.next_number()
        self._params: dict[str, str] = {}
        self._model: str | None = None

    @property
    def blocked_s(self) -> float:
        """Seconds that the study has spent in tracking, over the top run and all nested ones."""
        return self._session.blocked_s

    def id(self) -> str | None:
        """MLflow's id, or None if MLflow cannot be reached. Waits seconds in a young study."""
        return self._session.run_id(self._number)

    def known_id(self) -> str | None:
        """MLflow's id, if it has come by now."""
        return self._session.known_id(self._number)

    @contextmanager
    def child(
        self, name: str, params: Values | None = None, tags: Values | None = None
    ) -> Iterator["Run"]:
        """A nested run that lasts for the block. Several may be open at once."""
        with Run(self._session).lasting(name, params, tags, parent=self._number) as child:
            yield child

    def record(
        self,
        name: str,
        params: Values | None = None,
        metrics: Values | None = None,
        tags: Values | None = None,
        span: tuple[float, float] | None = None,
    ) -> "Run":
        """A nested run that is already over, such as a trial or an iteration.

        ``span`` is its start and its end, in seconds since 1970.
        """
        child, times = Run(self._session), [{"time_ms": round(1000 * t)} for t in span or ()]
        start, end = times or ({}, {})
        with self._session.guard(f"the run {name}"):
            child._start(name, parent=self._number, **start)
        child._write(params, metrics, tags)
        with self._session.guard(f"the end of {name}"):
            child._emit("end", status="FINISHED", **end)
        return child

    def log(self, metrics: Values, step: int = 0) -> None:
        """Finite numbers become metrics, None is left out, and anything else becomes a tag."""
        self._write(metrics=metrics, step=step)

    def params(self, mapping: Values) -> None:
        """MLflow's parameters cannot change, so a second value of ``key`` goes under ``key_2``."""
        self._write(params=mapping)

    def tag(self, mapping: Values) -> None:
        self._write(tags=mapping)

    def describe(self, text: str) -> None:
        """Plain text for the run's description."""
        self.tag({"mlflow.note.content": as_markdown(text)})

    def rows(self, name: str, frame: "pd.DataFrame", context: str) -> None:
        """``NAME.parquet``, as a dataset whose digest is also the tag ``dataset_digest``."""
        import pandas as pd

        path = f"{safe_name(name)}.parquet"
        with self.writing(f"the rows {name}") as folder, (folder / path).open("wb") as file:
            # Measurements seldom repeat or compress, and trying takes most of the time.
            frame.to_parquet(file, index=False, use_dictionary=False)
            file.flush()  # before the sender hears of it
            content = pd.util.hash_pandas_object(frame, index=False).to_numpy().tobytes()
            digest = hashlib.sha256(str(list(frame)).encode() + content).hexdigest()[:32]
            described = {"name": name, "digest": digest, "rows": len(frame), "context": context}
            self._emit("dataset", **described, path=path, schema=dataset_schema(frame))
            self._emit("log", params={}, metrics={}, tags={"dataset_digest": digest}, step=0)

    @contextmanager
    def writing(self, what: str) -> Iterator[Path]:
        """What the block writes into this folder joins the artifacts. Its errors only warn."""
        with self._session.guard(what):
            yield (snapshot := self._session.new_snapshot())
            self._emit("artifacts", files=snapshot.name)

    def artifacts(self, path: Path, under: str = "") -> None:
        """A file, or the content of a folder, as it is now."""
        with self.writing(str(path)) as snapshot:
            source = Path(path)
            target = snapshot / safe_name(under.strip("/")) if under.strip("/") else snapshot
            if source.is_dir():
                shutil.copytree(source, target, dirs_exist_ok=True)
            else:
                target.mkdir(parents=True, exist_ok=True)
                shutil.copyfile(source, target / source.name)

    def table(self, name: str, frame: "pd.DataFrame") -> None:
        """An artifact that the UI shows as a table."""
        with self._session.guard(f"the table {name}"):
            path = write_table(frame, snapshot := self._session.new_snapshot(), name)
            self._emit("table", files=snapshot.name, path=path)

    def policy(
        self,
        folder: Path,
        name: str,
        example: "pd.DataFrame | None" = None,
        requirements: Sequence[str] = (),
        register: bool = True,
    ) -> None:
        """Log a policy's folder as a pyfunc model, and register it as a version of ``name``."""
        with self._session.guard("the policy"):
            snapshot = self._session.new_snapshot()
            shutil.copytree(folder, snapshot / "policy")
            if example is not None and len(example):
                write_json(example, snapshot / "example.json")
            model = {"name": model_name(name), "requirements": list(requirements)}
            self._emit("policy", files=snapshot.name, **model, register=register)
            self._model = model_name(name)

    def registration(self) -> Registration | None:
        """Of the policy that was logged, once MLflow has it."""
        if self._model is None or (run_id := self.id()) is None:
            return None
        return Registration(run_id, self._model, self._session.version(self._number))

    def show_tuning(self) -> None:
        """Give the experiment the saved view of the runs that have the tag ``search``."""
        with self._session.guard("the view of the trials"):
            self._emit("tuning")

    @contextmanager
    def lasting(
        self, name: str, params: Values | None, tags: Values | None, **parent: int | str | None
    ) -> Iterator["Run"]:
        """Start this run, and end it with the status that the block's end calls for."""
        status = "FINISHED"
        try:
            with self._session.guard(f"the run {name}"):
                self._start(name, **parent)
            self._write(params=params, tags=tags)
            yield self
        except BaseException as error:
            status = _status(error)
            if status == "FAILED":
                self.tag({"error": f"{type(error).__name__}: {error}"})
            raise
        finally:
            with self._session.guard(f"the end of {name}"):
                self._emit("end", status=status)

    def _start(self, name: str, **fields: Any) -> None:
        self._emit("start", name=as_text(name)[:250] or "run", **fields)

    def _write(
        self,
        params: Values | None = None,
        metrics: Values | None = None,
        tags: Values | None = None,
        step: int = 0,
    ) -> None:
        with self._session.guard("some values"):
            numbers, texts = split_metrics(metrics)
            texts |= {key: as_text(v) for key, v in flatten(tags).items() if v is not None}
            fresh = {}
            for key, value in flatten(params).items():
                if self._params.get(key) != (text := as_text(value)):
                    name = unused(key, self._params)
                    fresh[name] = self._params[name] = text
            if numbers or texts or fresh:
                fresh, texts = self._fit(fresh, "params"), self._fit(texts, "tags")
                self._emit("log", params=fresh, metrics=numbers, tags=texts, step=int(step))

    def _fit(self, values: dict[str, str], folder: str) -> dict[str, str]:
        """Move each overlong value to an artifact, and leave its beginning and a pointer."""
        for key, text in values.items():
            if len(text) > MAX_VALUE:
                snapshot, path = self._session.new_snapshot(), f"{folder}/{key}.txt"
                (snapshot / path).parent.mkdir(parents=True)
                (snapshot / path).write_text(text, encoding="utf-8")
                self._emit("artifacts", files=snapshot.name)
                values[key] = f"{text[:1000]}… (in full in the artifact {path})"
        return values

    def _emit(self, kind: str, **fields: Any) -> None:
        time_ms = time.time_ns() // 1_000_000
        self._session.append({"kind": kind, "run": self._number, "time_ms": time_ms, **fields})


def _status(error: BaseException) -> str:
    if isinstance(error, SystemExit):
        # By convention, a handler of signal N exits with 128 + N.
        if isinstance(error.code, int) and error.code > 128:
            return "KILLED"
        return "FAILED" if error.code else "FINISHED"
    return "FAILED" if isinstance(error, Exception) else "KILLED"


@contextmanager
def start(
    home: Path,
    experiment: str,
    name: str,
    params: Values | None = None,
    tags: Values | None = None,
    parent_id: str | None = None,
    warn: Callable[[str], None] = _log.warning,
) -> Iterator[Run]:
    """A run that ends as FINISHED, FAILED or KILLED, by how the block ends.

    Leaving the block waits until MLflow has everything. If MLflow cannot be reached, ``warn`` says
    so and the journal stays in the home for ``sync``.
    """
    session = Session(Store.of(home), warn)
    interrupted = False
    try:
        session.open(experiment)
        with Run(session).lasting(name, params, tags, parent_id=parent_id) as run:
            yield run
    except BaseException as error:
        interrupted = not isinstance(error, Exception | SystemExit)
        raise
    finally:
        session.close(INTERRUPTED_S if interrupted else float("inf"))
