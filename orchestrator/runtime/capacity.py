"""What a cluster has now, and how long and for how much more it is worth asking."""

import logging
import time
from collections.abc import Mapping
from functools import cached_property

import ray
from ray.experimental.internal_kv import _internal_kv_get

from orchestrator.runtime.resources import PRIVATE, described, nowhere, places

AUTOSCALER_KEY = b"AutoscalerMetricsAddress"  # under which either of Ray's autoscalers registers

_FRESH_S = 2.0  # for which a count of the nodes is used
_MOST_ASKED = 256  # places, or twice those that are there; more than a round on a budget has points
_LAUNCH_S = 1800.0  # for an autoscaler's new machine, with its image
_JOIN_S = 90.0  # for a node that is started by hand, or together with its head


class Capacity:
    def __init__(self) -> None:
        self._nodes: list[dict[str, float]] = []
        self._counted = -float("inf")

    def places(self, needs: Mapping[str, float]) -> int:
        """The nodes are counted again now and then, since they come and go."""
        if time.monotonic() - self._counted > _FRESH_S:
            self._nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
            self._counted = time.monotonic()
        return places(needs, self._nodes)

    def room(self, needs: Mapping[str, float], under_way: int) -> int:
        """How many calls to have under way.

        An autoscaler adds nodes for the calls that wait, so there it is one more than there are.
        Unlike ``request_resources``, that adds up over all drivers and ends with a killed one.
        """
        now = self.places(needs)
        if now and not self.autoscales:
            return now
        return max(now, min(under_way + 1, max(_MOST_ASKED, 2 * now)))

    @cached_property
    def autoscales(self) -> bool:
        return _internal_kv_get(AUTOSCALER_KEY) is not None

    @cached_property
    def patience_s(self) -> float:
        """How long a call waits for a node that has its resources."""
        if any(PRIVATE in node["Labels"] for node in ray.nodes()):
            return 0.0
        return _LAUNCH_S if self.autoscales else _JOIN_S


class Waiting:
    """Calls that no node can take. Ray would wait for one in silence, and for ever."""

    def __init__(self, capacity: Capacity, needs: Mapping[str, float]) -> None:
        self._capacity, self._needs = capacity, needs
        self._since: float | None = None

    def check(self) -> None:
        if self._capacity.places(self._needs):
            self._since = None
            return
        any_node = dict(self._needs) == {"cores": 1}
        patience_s = float("inf") if any_node else self._capacity.patience_s
        if self._since is None:
            self._since = time.monotonic()
            if patience_s:
                limit = "" if any_node else f", for up to {patience_s:,.0f} s"
                logging.getLogger("orchestrator").warning(
                    f"no node has what a call needs ({described(self._needs)}). "
                    f"Waiting for one to join{limit}."
                )
        if time.monotonic() - self._since >= patience_s:
            raise nowhere(self._needs)
