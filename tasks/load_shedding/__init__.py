"""Under-frequency load shedding on an island, estimated and priced in unit commitment."""
