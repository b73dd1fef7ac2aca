"""PSS/E RAW files of revisions 29 to 35."""

from .case import read_psse

__all__ = ["read_psse"]
