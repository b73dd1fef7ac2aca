"""The comparison with Venzke et al."""
