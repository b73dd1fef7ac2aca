"""The DC bus's impedances, and the test of whether a design keeps its margins."""
