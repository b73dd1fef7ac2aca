"""Stable low-voltage DC grids: the least change, the safest design, the widest box."""
