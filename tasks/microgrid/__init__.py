"""Resilient day-ahead scheduling of a microgrid, with the simulator in the loop."""
