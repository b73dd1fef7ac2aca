"""A day's scheduling problem, and the methods that solve it."""
