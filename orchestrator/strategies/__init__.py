"""Iterative methods as plain objects with explicit state. They know nothing of Ray."""
