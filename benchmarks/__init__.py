"""Speed and memory targets, each a ratio within one run. Every public module has a ``main``."""
