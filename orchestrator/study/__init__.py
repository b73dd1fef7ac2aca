"""The stages of the loop; ``loop.py`` reads top to bottom as its description."""
