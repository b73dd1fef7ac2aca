"""Calls as Ray tasks, with a bounded number in flight."""

import hashlib
import pickle
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from typing import Any, TypeVar

import ray
from ray import cloudpickle

from orchestrator.errors import InputError, RunError
from orchestrator.runtime.engine import Lost

T = TypeVar("T")
S = TypeVar("S")
Item = TypeVar("Item")

_RETRIES = 3  # after a worker or its node has died; an exception is not retried
_GRACE_S = 2.0
_KEPT = 4  # shared objects that a worker keeps unpacked, and a pool keeps in the object store
_unpacked: dict[bytes, Any] = {}
_LOSSES = {
    ray.exceptions.WorkerCrashedError: "its worker process died",
    ray.exceptions.OutOfMemoryError: "its worker ran out of memory",
    ray.exceptions.NodeDiedError: "its node died",
    ray.exceptions.ObjectLostError: "its node died",
}


def pack(value: object) -> bytes:
    """Ray's own serialiser would hand over read-only arrays, unlike the inline engine."""
    return bytes(cloudpickle.dumps(value))


def fetch(reference: Any) -> Any:
    """A call's result. Our own errors arrive as they were raised."""
    try:
        return pickle.loads(ray.get(reference))
    except ray.exceptions.RayTaskError as error:
        if isinstance(error.cause, InputError | RunError):
            raise error.cause from None
        raise


def _recent(cache: dict[bytes, T], key: bytes, make: Callable[[], T]) -> T:
    cache[key] = cache.pop(key) if key in cache else make()
    if len(cache) > _KEPT:
        del cache[next(iter(cache))]
    return cache[key]


def call(key: bytes, holder: list[Any], item: bytes) -> bytes:
    """Runs on a worker. The reference comes in a list, so that Ray does not fetch it each time."""
    function, shared = _recent(_unpacked, key, lambda: pickle.loads(ray.get(holder[0])))
    return pack(function(shared, pickle.loads(item)))


_remote_call = ray.remote(num_cpus=1, max_retries=_RETRIES)(call)
_remote_attempt = ray.remote(num_cpus=1, max_retries=0)(call)


def _result(reference: Any) -> Any:
    try:
        return fetch(reference)
    except ray.exceptions.RayTaskError:
        raise
    except tuple(_LOSSES) as error:
        return Lost(next(cause for kind, cause in _LOSSES.items() if isinstance(error, kind)))


class TaskPool:
    """Serves the driver and the actors alike."""

    def __init__(self) -> None:
        self._shared: dict[bytes, Any] = {}
        self._size, self._counted = 1, -float("inf")
        self._flying: set[Any] = set()

    @property
    def size(self) -> int:
        """The cluster's cores, counted again now and then since nodes come and go."""
        if time.monotonic() - self._counted > 2:
            self._size = max(1, int(ray.cluster_resources().get("CPU", 1)))
            self._counted = time.monotonic()
        return self._size

    def stream(
        self, function: Callable[[S, Item], T], shared: S, items: Iterable[Item]
    ) -> Iterator[tuple[int, T]]:
        for position, result in self._results(_remote_call, pack((function, shared)), items):
            if isinstance(result, Lost):
                raise RunError(
                    f"a piece of work failed {_RETRIES + 1} times: {result.cause}. "
                    "Finished work is kept."
                )
            yield position, result

    def attempt(
        self, function: Callable[[S, Item], T], shared: S, items: Iterable[Item]
    ) -> Iterator[tuple[int, T | Lost]]:
        return self._results(_remote_attempt, pack((function, shared)), items)

    def cancel_abandoned(self) -> None:
        """End the tasks that streams left behind, for a driver that stays connected."""
        if flying := list(self._flying):
            # Ray can abort if a task ends just as it is cancelled, so let short ones end.
            for reference in ray.wait(flying, num_returns=len(flying), timeout=_GRACE_S)[1]:
                ray.cancel(reference, force=True)

    def _results(
        self, remote: Any, content: bytes, items: Iterable[Any]
    ) -> Iterator[tuple[int, Any]]:
        key = hashlib.sha256(content).digest()
        holder = [_recent(self._shared, key, lambda: ray.put(content))]
        waiting = enumerate(items)
        positions: dict[Any, int] = {}
        while True:
            # One queued behind each running task keeps the workers busy while we store results.
            for position, item in islice(waiting, max(0, 2 * self.size - len(positions))):
                reference = remote.remote(key, holder, pack(item))
                positions[reference] = position
                self._flying.add(reference)
            if not positions:
                return
            for reference in ray.wait(list(positions), timeout=1)[0]:
                self._flying.remove(reference)
                yield positions.pop(reference), _result(reference)

    def map(self, function: Callable[[S, Item], T], shared: S, items: Sequence[Item]) -> list[T]:
        results = dict(self.stream(function, shared, items))
        return [results[position] for position in range(len(items))]
