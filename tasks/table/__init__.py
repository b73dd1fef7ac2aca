"""A table of labelled rows, with no simulator behind it."""
