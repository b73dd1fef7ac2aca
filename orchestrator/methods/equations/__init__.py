"""A policy of a few short equations, fitted to what any method has learnt. Nothing is simulated.

method      the steps from top to bottom, and the cost at other sizes
teachers    the learnt limits as functions, for the methods that have no emulator
descent     moves all equations together, for the cost of the decisions that they give
barrier     those decisions as a smooth function of the equations
finishing   names, rounds and tightens them
"""
