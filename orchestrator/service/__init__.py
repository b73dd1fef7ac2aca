"""Studies as a service: a cluster, its jobs, sweeps and schedules."""
