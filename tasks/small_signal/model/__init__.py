"""The dispatch under a learned network, and the refinement of that network."""
