"""Stage: from labelled rows to a model of the simulator."""
