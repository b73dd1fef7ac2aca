"""The feeder under a day's profile, and the test of whether an hour keeps its limits."""
