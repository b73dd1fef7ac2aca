"""Where work runs: in this process or on Ray. The only importer of Ray."""
