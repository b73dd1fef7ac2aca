"""``method: emulator``. Learning from measurements, within a budget of simulations.

``method.py`` runs these steps in turn:

    acquisition   spends the budget near the ``optima`` of a Gaussian process emulator (``gp``)
    fitting       fits the final emulator, and measures its ``residuals``
    planes        turns it into cutting planes, within the boxes of ``splitting``
    margins       gives each limit the margin that its share of the risk calls for
"""
