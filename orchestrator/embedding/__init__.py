"""Trained models as Pyomo blocks. Each formulation has a file; docs/embedding.md compares them."""

from orchestrator.embedding.block import embed
from orchestrator.embedding.boxes import accepted_boxes

__all__ = ["accepted_boxes", "embed"]
