"""Keeping every place busy with the batches of all open orders, and storing what comes back."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

from orchestrator.contract.simulator import Simulator, traits
from orchestrator.labelling.licences import Licences
from orchestrator.labelling.orders import CACHED, NEW, REFUSED, WAITING, Order, rows_of
from orchestrator.labelling.pace import BATCH_S, Pace
from orchestrator.labelling.simulation import failed, simulate
from orchestrator.labelling.store import LabelStore
from orchestrator.runtime.engine import Calls, Engine, Lost

_LOSSES = 3  # of a point on its own, before it takes the blame
_LOOK_S = 0.02  # between two looks at a licence, a claim, or whether the driver is back

_warm: set[type] = set()


def _timed_batch(simulator: Simulator, points: np.ndarray) -> tuple[pa.Table, float, bool]:
    start, warm = time.perf_counter(), type(simulator) in _warm
    _warm.add(type(simulator))
    return simulate(simulator, points), time.perf_counter() - start, warm


class Dispatcher:
    """The driver steps it while it waits for labels, and a thread while the driver does not."""

    def __init__(
        self,
        simulator: Simulator,
        engine: Engine,
        store: LabelStore,
        licences: Licences | None,
        budget: int | None,
    ) -> None:
        self.pace = Pace(traits(simulator).rows_per_call)
        self.orders: list[Order] = []
        """Those that are not complete, the most urgent first."""
        self.simulated = self.interrupted = 0
        """Points whose calls have ended, and those whose calls were given up."""
        self._simulator, self._engine, self._store = simulator, engine, store
        self._licences, self._budget = licences, budget
        self._flying: dict[Any, tuple[Order, np.ndarray]] = {}
        self._thread: threading.Thread | None = None
        self._wanted_back = threading.Event()
        self._error: Exception | None = None

    @cached_property
    def _calls(self) -> Calls:
        needs = traits(self._simulator).resources
        return self._engine.calls(_timed_batch, self._simulator, needs)

    @property
    def places(self) -> int:
        size = self._calls.places
        return min(size, self._licences.count) if self._licences else size

    @contextmanager
    def attended(self) -> Iterator[None]:
        """The block has the dispatcher to itself. What it leaves open goes on in the background."""
        try:
            self._take_over()
            if error := self._error:
                self._error = None
                raise error
            yield
            if self.orders:
                _ = self._calls  # Ray is started by the main thread, which has the signals
                self._thread = threading.Thread(target=self._go_on, name="labeller", daemon=True)
                self._thread.start()
        except BaseException:
            self.abandon()
            raise

    def step(self, patience_s: float = 1.0) -> None:
        """Start what can start, and take in what ends within the time."""
        held_up = self.start()
        if not self._flying:
            time.sleep(_LOOK_S * held_up)
            return
        arrived = []
        for call, result in self._calls.finished(_LOOK_S if held_up else patience_s):
            order, batch = self._flying.pop(call)
            if self._licences:
                self._licences.give_back()
            if not isinstance(result, Lost):
                labels, seconds, warm = result
                self.pace.record(len(batch), seconds, warm, self.places)
                arrived.append((order, batch, labels))
            elif not order.retry(batch, _LOSSES):
                message = f"{result.cause}, on each of {_LOSSES} attempts"
                arrived.append((order, batch, failed(self._simulator, len(batch), message)))
        self.simulated += sum(len(batch) for _, batch, _ in arrived)
        self._send()  # first, so that no place waits for the disk
        for order, batch, labels in arrived:
            self._store.add(rows_of(order.values, batch), order.keys[batch], labels)
            order.fill(batch, labels, NEW)
            self._retire(order)

    def start(self) -> bool:
        """Returns whether another process holds up some of the work."""
        opened = [order.claim is not None or self._open(order) for order in list(self.orders)]
        return not (self._send() and all(opened))

    def withdraw(self) -> None:
        """Give up the points that have not started, and wait for the others."""
        while self.orders:
            for order in list(self.orders):
                rows = np.concatenate([order.left, *order.again]) if order.claim else order.rows
                if order.claim and self._budget is not None:
                    self._budget += len(rows)
                order.state[rows], order.left = REFUSED, order.left[:0]
                order.again.clear()
                self._retire(order)
            self.step()

    def abandon(self) -> None:
        """Let go of everything at once. The engine ends the calls when it closes."""
        self._take_over()
        self.interrupted += sum(len(batch) for _, batch in self._flying.values())
        for _ in self._flying if self._licences else ():
            self._licences.give_back()  # type: ignore[union-attr]
        for order in self.orders:
            order.counted[:] = True
            if order.claim:
                order.claim.close()
        self._flying, self.orders = {}, []
        self.__dict__.pop("_calls", None)

    def _take_over(self) -> None:
        if self._thread:
            self._wanted_back.set()
            self._thread.join()
            self._wanted_back.clear()
            self._thread = None

    def _go_on(self) -> None:
        try:
            while self.orders and not self._wanted_back.is_set():
                self.step(_LOOK_S)
        except Exception as error:
            self._error = error

    def _open(self, order: Order) -> bool:
        """Take what the store has, unless another process is labelling these very points."""
        order.claim = self._store.claim(order.keys[order.rows])
        if order.claim is None:
            return False
        for rows, labels in self._store.find(order.values, order.keys):
            order.fill(rows, labels, CACHED)
        missing = order.rows[order.state[order.rows] == WAITING]
        order.left = missing[: self._budget]
        order.to_simulate = len(order.left)
        order.state[missing[order.to_simulate :]] = REFUSED
        if self._budget is not None:
            self._budget -= order.to_simulate
        self._retire(order)
        return True

    def _retire(self, order: Order) -> None:
        if not len(order.left) and order.complete:
            self.orders.remove(order)
            if order.claim:
                order.claim.close()

    def _send(self) -> bool:
        """Returns False if it is another process's licence that stands in the way."""
        for order in self.orders:
            while (order.again or len(order.left)) and len(self._flying) < self._depth():
                if order.again:
                    batch = order.again[0]
                else:
                    size = self.pace.batch_size(len(order.left), order.to_simulate, self.places)
                    batch = order.left[:size]
                if self._licences and not self._licences.take():
                    return False
                self._flying[self._calls.start(rows_of(order.values, batch))] = order, batch
                if order.again:
                    order.again.popleft()
                else:
                    order.left = order.left[len(batch) :]
        return True

    def _depth(self) -> int:
        """Short batches queue behind each other. Long ones do not, so that a fit gets its turn."""
        queued = self._engine.overlaps and not self._licences and self.pace.row_s < BATCH_S / 4
        return self.places * (2 if queued else 1)
