"""Under-frequency load shedding on an island, estimated and priced in unit commitment."""

from .settings import LoadSheddingSettings
from .task import LoadShedding

__all__ = ["LoadShedding", "LoadSheddingSettings"]
