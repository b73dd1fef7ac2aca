"""``mlflow server``, as a process that ends with its parent."""

from orchestrator.tracking.child import bind_to_parent

if __name__ == "__main__":
    options = bind_to_parent()

    from mlflow.cli import cli

    cli(["server", *options])
