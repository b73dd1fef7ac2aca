"""A user's own simulator and problem, described in the study file."""
