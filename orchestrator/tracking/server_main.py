"""MLflow's server for a home, whose clients need no access to its folder.

The database names each file by its path, so that it works without a server. A client would look
for that path on its own disk. Here the paths in the home are read as addresses on this server, and
such addresses are written as paths.
"""

import os
import sys
from pathlib import Path
from typing import Any

import sqlalchemy
import uvicorn

from orchestrator.tracking.store import LOCATION_COLUMNS, Store

_SERVED = "mlflow-artifacts:"


class _Location(sqlalchemy.TypeDecorator[str]):
    impl = sqlalchemy.String
    cache_ok = True

    def __init__(self, folder: str) -> None:
        super().__init__()
        self.folder = folder

    def process_result_value(self, value: str | None, dialect: Any) -> str | None:
        if value and f"{value}/".startswith(f"{self.folder}/"):
            return _SERVED + (value.removeprefix(self.folder) or "/")
        return value

    def process_bind_param(self, value: str | None, dialect: Any) -> str | None:
        if value and value.startswith(f"{_SERVED}/") and not value.startswith(f"{_SERVED}//"):
            return self.folder + value.removeprefix(_SERVED).rstrip("/")
        return value


def main(home: str, host: str, port: str) -> None:
    from mlflow.store.model_registry.dbmodels import models as registry
    from mlflow.store.tracking.dbmodels import models as runs

    store, tables = Store.of(Path(home)), {**runs.Base.metadata.tables}
    tables |= registry.Base.metadata.tables
    for table, column in LOCATION_COLUMNS:
        tables[table].columns[column].type = _Location(store.artifacts.as_uri())
    # As `mlflow server` passes its options on. The app reads them when it is imported.
    os.environ.update(
        _MLFLOW_SERVER_FILE_STORE=store.uri,
        _MLFLOW_SERVER_REGISTRY_STORE=store.uri,
        _MLFLOW_SERVER_ARTIFACT_ROOT=f"{_SERVED}/",
        _MLFLOW_SERVER_ARTIFACT_DESTINATION=str(store.artifacts),
        _MLFLOW_SERVER_SERVE_ARTIFACTS="true",
        _MLFLOW_SGI_NAME="uvicorn",
    )
    uvicorn.run("mlflow.server.fastapi_app:app", host=host, port=int(port), access_log=False)


if __name__ == "__main__":
    main(*sys.argv[1:])
