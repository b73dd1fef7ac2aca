"""Stage: draw and label the training rows."""

import pandas as pd

from orchestrator.data.features import answered
from orchestrator.lab.lab import StudyLab


def sample(lab: StudyLab) -> pd.DataFrame:
    """The labelled rows on which the simulator gave an answer."""
    settings, task = lab.study.data, lab.task
    lab.checkpoints.depend_on(settings)
    with lab.stage("label") as stage:
        drawn = lab.keep("rows", lambda: lab.ask(task.sample(settings.samples, lab.rng("sample"))))
        rows = drawn[answered(drawn)].reset_index(drop=True)
        metrics: dict[str, float] = {"rows": len(rows), "failed": len(drawn) - len(rows)}
        stage.note = f"{len(rows):,} rows"
        if len(rows) and not task.target.regression:
            metrics["accepted_share"] = float(task.target.accepted(rows).mean())
            stage.note += f", {metrics['accepted_share']:.1%} accepted"
        if metrics["failed"]:
            lab.progress.warn(
                f"the simulator failed on {metrics['failed']:,} of {len(drawn):,} points, which "
                f"are left out. Its first message: {drawn['message'][~answered(drawn)].iloc[0]}"
            )
        stage.run.log(metrics)
    return rows
