"""Stage: certify a policy whose instances are tables, and which has no margin to widen."""

from dataclasses import asdict

from orchestrator.certifying.certificate import Certificate
from orchestrator.certifying.checks import Tally, verify
from orchestrator.certifying.schedules import decide_each, wholes
from orchestrator.study.certification import Certified
from orchestrator.study.lab import StudyLab
from orchestrator.task import Constraint


def certify_schedules(lab: StudyLab, constraint: Constraint | None) -> Certified:
    """A schedule fails if any of its periods does. A miss changes nothing, so there is no retry."""
    study, task = lab.study, lab.task

    def compute() -> Certified:
        tables = task.draw_instances(study.certify.instances, lab.rng("certify", 1))
        made = decide_each(lab, task.decider(constraint, 0.0, study.solve), tables)
        checked = lab.ask(verify(task, made))
        tally = Tally.of(wholes(checked))
        counts = (tally.instances, tally.unsolved, tally.violations, tally.unchecked)
        ranges = {n: (float(made[n].min()), float(made[n].max())) for n in task.instance_columns}
        return Certified(Certificate.issue(study.certify, *counts), checked, None, ranges)

    lab.checkpoints.depend_on(study.certify, study.solve)
    with lab.stage("certify") as stage:
        result = lab.keep("certify", compute)
        found = result.certificate
        stage.run.log(asdict(found))
        stage.note = f"{found.failures:,} of {found.instances:,} schedules failed"
    lab.certified = result.decisions
    return result
