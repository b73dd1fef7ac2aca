"""A command that a scheduler starts, and that ends with it."""

from orchestrator.cli import main
from orchestrator.tracking.child import bind_to_parent

if __name__ == "__main__":
    main(bind_to_parent())
