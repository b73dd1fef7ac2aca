"""Writes a home's database with the installed MLflow, as SQL. Run it with an older one:

    python tests/tracking/older/generate.py

It holds one finished run of `north`, whose policy is the champion. The home was at `/old-home`.
"""

import os
import sqlite3
import tempfile
from pathlib import Path

os.environ.update(MLFLOW_DISABLE_TELEMETRY="true", MLFLOW_MODEL_CATALOG_URI="")


def main():
    import mlflow

    with tempfile.TemporaryDirectory() as scratch:
        uri = f"sqlite:///{scratch}/mlflow.db"
        client = mlflow.MlflowClient(uri, uri)
        experiment = client.create_experiment("north", "file:///old-home/artifacts")
        tags = {"orchestrator.key": "older/top", "study": "north"}
        run = client.create_run(experiment, tags=tags, run_name="north").info.run_id
        client.log_metric(run, "margin", 0.25)
        model = client.create_logged_model(experiment, "policy", source_run_id=run)
        client.finalize_logged_model(model.model_id, "READY")
        client.create_registered_model("north")
        client.create_model_version("north", model.artifact_location, run, model_id=model.model_id)
        client.set_registered_model_alias("north", "champion", "1")
        client.set_terminated(run)
        database = sqlite3.connect(f"{scratch}/mlflow.db")
        default = "file:///old-home/artifacts/0"
        database.execute(
            "UPDATE experiments SET artifact_location = ? WHERE experiment_id = 0", (default,)
        )
        lines = (line.rstrip() for part in database.iterdump() for line in part.splitlines())
        text = "\n".join(lines) + "\n"
    Path(__file__).with_name(f"mlflow-{mlflow.__version__}.sql").write_text(text)


if __name__ == "__main__":
    main()
