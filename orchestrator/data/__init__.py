"""Users' tables and YAML files, features, samplers and seeds."""
