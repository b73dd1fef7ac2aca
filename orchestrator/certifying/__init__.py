"""Stage: check decisions on the simulator, and bound the share that fails."""
