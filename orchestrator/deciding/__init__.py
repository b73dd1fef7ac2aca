"""From a task's Pyomo model and a learned constraint to decisions."""
