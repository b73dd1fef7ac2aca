"""Tables, features, samplers and the label store."""
