"""The comparison with Rajabdorri et al."""
