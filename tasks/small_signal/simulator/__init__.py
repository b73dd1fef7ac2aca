"""The grid and its machines, and the test of whether a dispatch is secure."""
