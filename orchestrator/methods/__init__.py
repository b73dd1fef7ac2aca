"""The ways from a simulator to a learned constraint. ``choice.py`` picks one for a study."""
