"""Running a user's function, program or FMU in a process of its own, and reading its answers."""
