"""A real study, as MLflow's own loader and the UI's saved views find it."""

import json

import pandas as pd

import orchestrator
from orchestrator import tracking
from orchestrator.tracking.store import Store
from orchestrator.tracking.views import landing_pages


def test_a_studys_model_and_views_work_in_mlflow(tmp_path, quick_study, no_sender, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store = Store.of(tmp_path / "home")
    overrides = quick_study | {"learn.trials": 0, "refine.rounds": 0, "margin.trials": 2}
    summary = orchestrator.run("n1-case39", overrides=overrides, home=store.home)
    tracking.sync(store.home)

    client = store.connect()
    assert "/experiments/1/runs?" in landing_pages(client)["n1-case39"]
    tags = client.get_experiment("1").tags
    margins = json.loads(json.loads(tags["mlflow.sharedViewState.margins"])["state"])
    assert len(client.search_runs(["1"], margins["searchFilter"])) == 2

    import mlflow

    monkeypatch.setenv("MLFLOW_TRACKING_URI", store.uri)
    certified = pd.read_parquet(f"{summary.output}/decisions.parquet").head(3)
    (run_id,) = tracking.list_runs(store.home)["id"]
    for uri in ("models:/n1-case39/1", f"runs:/{run_id}/policy"):
        model = mlflow.pyfunc.load_model(uri)
        made = model.predict(model.input_example, params={"uncertified": True})
        pd.testing.assert_series_equal(made["cost"], certified["cost"])
    # Without refinement it misses its target.
    assert set(model.predict(model.input_example.astype(int))["status"]) == {"uncertified"}
    suffixes = {path.suffix for path in (store.artifacts / "models").rglob("*")}
    assert suffixes <= {"", ".json", ".npz", ".txt", ".yaml"}
