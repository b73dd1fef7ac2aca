"""Stage: from a study's file to validated settings, and to its task."""
