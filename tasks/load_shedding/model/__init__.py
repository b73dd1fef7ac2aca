"""The unit commitment, its two solvers, and the rows that its estimate learns from."""
