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

T = TypeVar("T")
S = TypeVar("S")
Item = TypeVar("Item")

_RETRIES = 3  # after a worker or its node has died; an exception is not retried
_GRACE_S = 2.0
_KEPT = 4  # shared objects that a worker keeps unpacked, and a pool keeps in the object store
_unpacked: dict[bytes, Any] = {}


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


class TaskPool:
    """Serves the driver and the actors alike."""

    def __init__(self) -> None:
        self._shared: dict[bytes, Any] = {}
        self._size, self._counted = 1, -float("inf")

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
        content = pack((function, shared))
        key = hashlib.sha256(content).digest()
        holder = [_recent(self._shared, key, lambda: ray.put(content))]
        waiting = enumerate(items)
        flying: dict[Any, int] = {}
        try:
            while True:
                # One queued behind each running task keeps the workers busy while we store results.
                for position, item in islice(waiting, max(0, 2 * self.size - len(flying))):
                    flying[_remote_call.remote(key, holder, pack(item))] = position
                if not flying:
                    return
                for reference in ray.wait(list(flying), timeout=1)[0]:
                    yield flying.pop(reference), fetch(reference)
        except ray.exceptions.WorkerCrashedError as error:
            raise RunError(
                f"a worker died {_RETRIES + 1} times on the same piece of work; "
                "it may have run out of memory"
            ) from error
        finally:
            if flying:
                # Ray can abort if a task ends just as it is cancelled, so let short ones end.
                _, running = ray.wait(list(flying), num_returns=len(flying), timeout=_GRACE_S)
                for reference in running:
                    ray.cancel(reference, force=True)

    def map(self, function: Callable[[S, Item], T], shared: S, items: Sequence[Item]) -> list[T]:
        results = dict(self.stream(function, shared, items))
        return [results[position] for position in range(len(items))]
