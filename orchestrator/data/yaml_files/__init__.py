"""Users' YAML files: careful reading, and validation that reports every mistake at once."""

from orchestrator.data.yaml_files.reading import parse_value, read_yaml
from orchestrator.data.yaml_files.validation import validate

__all__ = ["parse_value", "read_yaml", "validate"]
