"""The unit commitment that both solvers solve.

For each hour and unit i: u_i is 1 if it runs, p_i is its output, y_i is 1 if it starts, and s_i is
the estimated shedding after its loss. With N the demand less renewables:

    minimise   Σ (running cost(p_i) + start cost · y_i + price · s_i)
    Σ p_i = N                     min_i u_i <= p_i <= max_i u_i
    p_i <= 2 · RoCoF / f0 · H_i   the critical RoCoF, with H_i the inertia of the others
    Σ_(j≠i) max_j u_j + s_i >= N  the reserve, less what the relays shed
    s_i = u_i · max(0, surrogate(H_i, K_i, p_i, R_i, demand))

The day's last hour precedes its first.
"""

from dataclasses import dataclass

import numpy as np

from orchestrator.surrogates import Surrogate

from ..simulator.system import Fleet, others

# How the features move with the lost unit's output: the others make less, and so hold more reserve.
DIRECTION = np.array([0.0, 0.0, 1.0, 1.0, 0.0])
RESERVE = 3  # the feature that, at no output, is the others' capacity less the load


@dataclass(frozen=True)
class Method:
    """Without a surrogate s is 0: the baseline with ``reserve``, and the control without."""

    surrogate: Surrogate | None = None
    price_per_mw: float = 0.0
    reserve: bool = True

    @property
    def full_reserve(self) -> bool:
        return self.reserve and self.surrogate is None


@dataclass(frozen=True)
class Solution:
    """``outputs_mw`` is hours × units. ``bound`` is the proved limit on ``objective``."""

    status: str
    outputs_mw: np.ndarray | None = None
    objective: float = np.nan
    bound: float = np.nan
    unmet_hour: int | None = None  # the first without a dispatch, where the solver can tell

    @property
    def gap_percent(self) -> float:
        return 100 * (self.objective - self.bound) / (abs(self.objective) or 1)


def origins(fleet: Fleet, on: np.ndarray, net_mw: np.ndarray, demand_mw: np.ndarray) -> np.ndarray:
    """Rows × units × features: those of each unit's loss are this plus its output · DIRECTION."""
    return np.stack(
        np.broadcast_arrays(
            others(on * fleet.inertia_mws),
            others(on * fleet.gain_mw_per_pu),
            0.0,
            others(on * fleet.max_mw) - net_mw[:, None],
            demand_mw[:, None],
        ),
        axis=-1,
    )


def estimates(
    fleet: Fleet, surrogate: Surrogate, outputs_mw: np.ndarray, demand_mw: np.ndarray
) -> np.ndarray:
    """s, as hours × units."""
    on = outputs_mw > 0
    features = origins(fleet, on, outputs_mw.sum(axis=1), demand_mw)[on]
    shed = np.zeros(on.shape)
    shed[on] = np.maximum(surrogate.predict(features + np.outer(outputs_mw[on], DIRECTION)), 0)
    return shed
