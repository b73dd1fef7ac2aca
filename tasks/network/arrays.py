"""What the compiled power flow is given. Importing this loads no compiler."""

from typing import NamedTuple

import numpy as np

COLLAPSED_PU = 0.7  # about the nose of a load at unity power factor


class Admittance(NamedTuple):
    """The admittance matrix by rows, with its values in the slots of the elimination."""

    first: np.ndarray
    column: np.ndarray
    slot: np.ndarray
    shunt: np.ndarray
    branch_slots: np.ndarray
    branch_values: np.ndarray
    """For each branch: start-start, start-end, end-start and end-end."""
    noise: np.ndarray
    """By bus, the mismatch that rounding alone can leave."""
    inductive: bool
    """Whether no branch has a negative reactance or resistance."""


class Cases(NamedTuple):
    """A row for each power flow. ``participation`` has no columns unless the slack is shared."""

    injection: np.ndarray
    setpoint: np.ndarray
    outage: np.ndarray
    participation: np.ndarray
    droop_scale: np.ndarray
    droop_limit: np.ndarray
    voltage_load: np.ndarray
    """Shape (rows, buses, 2), as in ``Buses``, or (rows, buses, 0)."""


class Plants(NamedTuple):
    """A row for each bus whose generators hold a voltage from afar, or help others to."""

    bus: np.ndarray
    group: np.ndarray
    share: np.ndarray
    own: np.ndarray
    """The reactive output that an injection includes, and that the share replaces."""
    held: np.ndarray
    """The bus of each group."""


class Curves(NamedTuple):
    """A row for each unit with a Q(U) curve."""

    bus: np.ndarray
    voltage: np.ndarray
    output: np.ndarray
