"""Calls as Ray tasks, with a bounded number in flight."""

import hashlib
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import ray
from ray import cloudpickle

from orchestrator.errors import InputError, RunError
from orchestrator.runtime.capacity import Capacity, Waiting
from orchestrator.runtime.engine import Lost
from orchestrator.runtime.resources import ray_options, require_valid

T = TypeVar("T")
S = TypeVar("S")
Item = TypeVar("Item")

_RETRIES = 3  # after a worker or its node has died; an exception is not retried
_GRACE_S = 2.0
_KEPT = 4  # shared objects that a worker keeps unpacked, and a pool keeps in the object store
_unpacked: dict[bytes, Any] = {}
LOSSES = {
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


# Ray's own retries would repeat a call that runs out of memory without end.
_remote_call = ray.remote(max_retries=0)(call)


def cause_of(error: Exception) -> str:
    kinds = (cause for kind, cause in LOSSES.items() if isinstance(error, kind))
    if "running low on memory" in str(error):  # an actor's death says so only in its text
        return LOSSES[ray.exceptions.OutOfMemoryError]
    return next(kinds, LOSSES[ray.exceptions.WorkerCrashedError])


def _result(reference: Any) -> Any:
    try:
        return fetch(reference)
    except ray.exceptions.RayTaskError:
        raise
    except ray.exceptions.TaskUnschedulableError as error:
        raise InputError(f"the cluster cannot add a node for a call: {error}") from error
    except tuple(LOSSES) as error:
        return Lost(cause_of(error))


class TaskPool:
    """Serves the driver and the actors alike."""

    def __init__(self) -> None:
        self.flying: set[Any] = set()
        self._shared: dict[bytes, Any] = {}
        self.capacity = Capacity()

    @property
    def size(self) -> int:
        return max(1, self.capacity.places({"cores": 1}))

    def calls(
        self, function: Callable[[S, Item], T], shared: S, needs: Mapping[str, float]
    ) -> "_Calls":
        require_valid(needs)
        content, one = pack((function, shared)), {"cores": 1.0, **needs}
        key = hashlib.sha256(content).digest()
        return _Calls(self, key, _recent(self._shared, key, lambda: ray.put(content)), one)

    def stream(
        self, function: Callable[[S, Item], T], shared: S, items: Iterable[Item]
    ) -> Iterator[tuple[int, T]]:
        calls, waiting = self.calls(function, shared, {}), enumerate(items)
        sent: dict[Any, tuple[int, Item, int]] = {}
        while True:
            # One queued behind each running task keeps the workers busy while we store results.
            while len(sent) < 2 * calls.places and (following := next(waiting, None)):
                sent[calls.start(following[1])] = *following, 0
            if not sent:
                return
            for reference, result in calls.finished(1):
                position, item, losses = sent.pop(reference)
                if not isinstance(result, Lost):
                    yield position, result
                elif losses < _RETRIES:
                    sent[calls.start(item)] = position, item, losses + 1
                else:
                    raise RunError(
                        f"a piece of work failed {_RETRIES + 1} times: {result.cause}. "
                        "Finished work is kept."
                    )

    def cancel_abandoned(self) -> None:
        """End the tasks that streams left behind, for a driver that stays connected."""
        if flying := list(self.flying):
            # Ray can abort if a task ends just as it is cancelled, so let short ones end.
            for reference in ray.wait(flying, num_returns=len(flying), timeout=_GRACE_S)[1]:
                ray.cancel(reference, force=True)

    def map(self, function: Callable[[S, Item], T], shared: S, items: Sequence[Item]) -> list[T]:
        results = dict(self.stream(function, shared, items))
        return [results[position] for position in range(len(items))]


class _Calls:
    def __init__(self, pool: TaskPool, key: bytes, shared: Any, needs: Mapping[str, float]) -> None:
        self._pool, self._key, self._holder, self._needs = pool, key, [shared], needs
        self._remote = _remote_call.options(**ray_options(needs))
        self._flying: list[Any] = []
        self._waiting = Waiting(pool.capacity, needs)

    @property
    def places(self) -> int:
        return self._pool.capacity.room(self._needs, len(self._flying))

    def start(self, item: Any) -> Any:
        self._waiting.check()
        reference = self._remote.remote(self._key, self._holder, pack(item))
        self._flying.append(reference)
        self._pool.flying.add(reference)
        return reference

    def finished(self, patience_s: float) -> list[tuple[Any, Any]]:
        ended, self._flying = ray.wait(self._flying, timeout=patience_s)
        self._pool.flying.difference_update(ended)
        if not ended:
            self._waiting.check()
        return [(reference, _result(reference)) for reference in ended]
