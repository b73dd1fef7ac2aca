"""The island, and its frequency after the loss of a unit."""
