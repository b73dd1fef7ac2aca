"""The comparison with Gutina et al."""
