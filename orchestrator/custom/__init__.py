"""The user's own study, ``kind: custom``: a simulator and a problem, described in a file."""
