"""Commands on a Ray cluster: cluster, submit and jobs."""

import re
import shlex
import time
from dataclasses import asdict, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator.cli.options import AsJson, Home, Overrides, StudyArgument
from orchestrator.cli.terminal import (
    chatter_to_stderr,
    duration,
    print_json,
    print_table,
    printable,
    say,
)
from orchestrator.data.proxies import proxy_exceptions
from orchestrator.errors import InputError, RunError, suggestion
from orchestrator.storage.home import resolve_home

if TYPE_CHECKING:
    from orchestrator.runtime.jobs import Jobs
    from orchestrator.service.cluster import Head

Address = Annotated[
    str | None,
    typer.Option(
        metavar="URL", help="By default RAY_API_SERVER_ADDRESS, or the home's own cluster."
    ),
]
JobId = Annotated[str, typer.Argument(metavar="ID", help="As `submit` and `jobs` print it.")]

_HEADER = ("job", "study", "status", "stage", "progress", "time")
_STOP_S = 60.0  # for a job to end its run

jobs_app = typer.Typer(rich_markup_mode=None)


def cluster(
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="For jobs and the dashboard. 0 takes a free one.")
    ] = 8265,
    node_port: Annotated[
        int, typer.Option(min=0, max=65535, help="For nodes and drivers. By default a free one.")
    ] = 0,
    workers: Annotated[
        int | None,
        typer.Option(min=0, max=100_000, metavar="N", help="By default one for each core."),
    ] = None,
    host: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Leave loopback: how other machines reach this one."),
    ] = None,
    join: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Start no head, but a node of this one.")
    ] = None,
    resource: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=AMOUNT", help="What this node offers a simulator. Repeatable."),
    ] = None,
    home: Home = None,
) -> None:
    """Run a Ray head for jobs, until Ctrl-C.

    It listens on loopback, needs a token, and contacts nothing. Its jobs keep their labels and
    results in the home. Prints the variables that Ray's own commands need.
    """
    from orchestrator.runtime.nodes import NodePlan
    from orchestrator.service.cluster import serve_head, serve_node

    folder = resolve_home(home)
    plan = NodePlan(workers, resources=dict(map(_offer, resource or ())))
    if join is not None:
        serve_node(folder, join, host, plan, lambda head: say(f"Joined {head}. Ctrl-C leaves."))
    plan = replace(plan, host=host or NodePlan.host, port=node_port, jobs_port=port)
    say(f"Starting a Ray head for {folder}")
    serve_head(folder, plan, _announce)


def _offer(text: str) -> tuple[str, float]:
    if not (found := re.fullmatch(r"([^=\s]+)=(\d+\.?\d*)", text)):
        raise InputError(f"--resource is written NAME=AMOUNT, as in psse=4, not {text!r}")
    return found[1], float(found[2])


def _announce(head: "Head") -> None:
    variables = {
        "RAY_API_SERVER_ADDRESS": head.url,
        "RAY_ADDRESS": head.address,
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN_PATH": head.token_path,
        **proxy_exceptions(head.url),
    }
    lines = [f"export {name}={shlex.quote(value)}" for name, value in variables.items() if value]
    print(*lines, sep="\n", flush=True)
    say(
        "The head is ready. Ctrl-C stops it, and its jobs.\n"
        "  With the same home:        orchestrator submit STUDY\n"
        "  With the variables above:  ray job submit -- orchestrator run STUDY\n"
        f"                             orchestrator cluster --join {head.address}"
    )


def submit(
    study: StudyArgument,
    overrides: Overrides = None,
    address: Address = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The output folder, on the head's machine.")
    ] = None,
    is_sweep: Annotated[bool, typer.Option("--sweep", help="STUDY is a sweep.")] = False,
    wait: Annotated[bool, typer.Option(help="Follow the job's log to its end.")] = True,
    home: Home = None,
) -> None:
    """Run a study as a Ray job, with the files that it names.

    Prints the job's id, follows its log, and ends with the study's exit status. Ctrl-C stops
    the job.
    """
    from orchestrator.sections import Study
    from orchestrator.service import submission
    from orchestrator.service.cluster import find_jobs, local_url
    from orchestrator.service.sweep_file import Sweep, load_sweep
    from orchestrator.study.repeating import Request, study_request

    folder = resolve_home(home)
    with chatter_to_stderr():
        work: Sweep | Request
        sent: Sweep | Study
        if is_sweep:
            work = sent = load_sweep(study, overrides or ())
        else:
            sent = (work := study_request(study, overrides or ())).study
        submission.check_size(sent)
        jobs = find_jobs(folder, address)
    if out is not None and jobs.url == local_url(folder):
        out = out.expanduser().absolute()
    name = submission.job_name(sent.name)
    try:
        submission.submit(jobs, name, work, [] if out is None else [f"--out={out}"])
        print(name, flush=True)
        if not wait:
            return
        state = submission.follow(jobs, name, say)
    except KeyboardInterrupt:
        if jobs.state(name) is not None:
            jobs.stop(name)
        raise
    raise typer.Exit(submission.exit_status(name, state))


@jobs_app.callback(invoke_without_command=True)
def list_jobs(
    context: typer.Context, as_json: AsJson = False, address: Address = None, home: Home = None
) -> None:
    """List the jobs of the cluster that `submit` would use, newest first."""
    context.obj = address, home
    if context.invoked_subcommand:
        return
    from orchestrator.service.submission import listed

    with chatter_to_stderr():
        found = listed(jobs := _cluster(context, address, home))
    if as_json:
        print_json([asdict(job) for job in found])
    elif found:
        rows = [[j.id, j.study, j.status, j.stage, j.progress, duration(j.seconds)] for j in found]
        print_table(_HEADER, rows, _HEADER[-1:])
    else:
        say(f"The cluster at {jobs.url} has no jobs.")


@jobs_app.command()
def logs(
    context: typer.Context,
    job: JobId,
    follow: Annotated[bool, typer.Option("--follow", help="Go on until the job ends.")] = False,
    address: Address = None,
    home: Home = None,
) -> None:
    """Print a job's log."""
    from orchestrator.service import submission

    jobs = _cluster(context, address, home, job)
    if follow:
        submission.follow(jobs, job, lambda line: print(printable(line), flush=True))
    else:
        print(printable(jobs.log(job).rstrip("\n")))


@jobs_app.command()
def stop(context: typer.Context, job: JobId, address: Address = None, home: Home = None) -> None:
    """Stop a job. Its finished work is kept, and submitting it again picks that up."""
    jobs, deadline = _cluster(context, address, home, job), time.monotonic() + _STOP_S
    jobs.stop(job)
    while (state := jobs.state(job)) and not state.over:
        if time.monotonic() > deadline:
            raise RunError(f"the job {job} was told to stop, and is still running")
        time.sleep(0.2)
    stopped = state is None or state.status == "STOPPED"
    print(printable(f"The job {job} {'is stopped' if stopped else 'had already ended'}."))


def _cluster(
    context: typer.Context, address: str | None, home: Path | None, job: str | None = None
) -> "Jobs":
    """One that knows the job. The options may also stand before `logs` or `stop`."""
    from orchestrator.service.cluster import find_jobs

    with chatter_to_stderr():
        jobs = find_jobs(resolve_home(home or context.obj[1]), address or context.obj[0])
    if job is not None and job not in (known := [one.id for one in jobs.submitted()]):
        raise InputError(f"the cluster at {jobs.url} has no job {job!r}. {suggestion(job, known)}")
    return jobs
