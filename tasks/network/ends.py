"""The power that enters each end of each branch, with its derivatives, in per unit."""

from dataclasses import dataclass

import numpy as np

from .model import Branches


@dataclass(frozen=True)
class EndPowers:
    """S = own + across = U² conj(y_own) + V conj(y_across V_far). Arrays are by end.

    Derivatives are by the near angle, the far angle, the near magnitude and the far magnitude.
    """

    own: np.ndarray
    across: np.ndarray
    near_pu: np.ndarray
    far_pu: np.ndarray

    @property
    def power(self) -> np.ndarray:
        return self.own + self.across

    def gradients(self) -> np.ndarray:
        """Shape (4, ends)."""
        a = self.across
        return np.array([1j * a, -1j * a, (2 * self.own + a) / self.near_pu, a / self.far_pu])

    def hessians(self) -> np.ndarray:
        """Shape (4, 4, ends)."""
        a, near, far = self.across, 1j * self.across / self.near_pu, 1j * self.across / self.far_pu
        both = a / (self.near_pu * self.far_pu)
        return np.array(
            [
                [-a, a, near, far],
                [a, -a, -near, -far],
                [near, -near, 2 * self.own / self.near_pu**2, both],
                [far, -far, both, 0 * a],
            ]
        )


class BranchEnds:
    """All starts, and then all ends."""

    def __init__(self, branches: Branches, buses: int) -> None:
        y = branches.admittances_pu
        self.near = np.concatenate([branches.start, branches.end])
        self._far = np.concatenate([branches.end, branches.start])
        self._own, self._across = np.r_[y[:, 0], y[:, 3]], np.r_[y[:, 1], y[:, 2]]
        self.state = np.array([self.near, self._far, buses + self.near, buses + self._far])
        """Shape (4, ends): where each one's variables are among all angles and then magnitudes."""

    def at(self, voltage_pu: np.ndarray, present: np.ndarray | bool = True) -> EndPowers:
        near, far = voltage_pu[self.near], voltage_pu[self._far]
        own = present * np.abs(near) ** 2 * self._own.conj()
        return EndPowers(own, present * near * (self._across * far).conj(), abs(near), abs(far))
