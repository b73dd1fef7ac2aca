"""The comparison with Spiegel and Strasser."""
