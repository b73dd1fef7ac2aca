"""A table of labelled rows, with no simulator behind it."""

from .settings import TableSettings
from .task import Table

__all__ = ["Table", "TableSettings"]
