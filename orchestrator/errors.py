"""The two errors that users see as a message, without a traceback."""


class InputError(ValueError):
    """Bad input. The message names the file, the key or row, and the cause. Exit status 2."""


class RunError(RuntimeError):
    """Valid input, but the work could not be finished. Exit status 1."""
