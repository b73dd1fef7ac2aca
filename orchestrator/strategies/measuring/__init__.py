"""Learning from measurements, within a budget of simulations.

``rounds`` spends the budget where the ``optima`` of an emulator lie. ``distilling`` turns the
emulator into planes, in the boxes of ``splitting``, and ``margins`` prices what is left uncertain.
"""
