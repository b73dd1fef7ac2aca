"""A smooth stand-in for the simulator, fitted to what it measured."""
