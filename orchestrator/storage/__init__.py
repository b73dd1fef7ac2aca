"""The home, and safe ways to write to it."""
