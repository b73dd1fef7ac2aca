"""The cache of simulations: a folder of immutable Parquet shards for each simulator.

Memory holds 16 bytes a label: a hash of its inputs and its place. A hit is confirmed against the
stored inputs, and a shard that cannot be read is set aside, so damage costs only recomputation.
"""

import contextlib
import fcntl
import os
import secrets
import weakref
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from orchestrator.data.features import OUTCOME
from orchestrator.errors import InputError, RunError
from orchestrator.storage.home import replacing

LABEL_FORMAT = 1
_FORMAT_FIELD = b"orchestrator.format"
_KEY = "_key"
_ROW_BITS = 32


def point_keys(points: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row (SplitMix64 steps). It is part of the stored format."""
    keys = np.zeros(len(points), dtype=np.uint64)
    for column in np.ascontiguousarray(points.T):
        keys += (column + 0.0).view(np.uint64) + np.uint64(0x9E3779B97F4A7C15)  # + 0.0 unsigns zero
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
            keys ^= keys >> np.uint64(shift)
            keys *= np.uint64(factor)
    return keys


class LabelStore:
    """Any number of processes may share a folder. Crashes and time-outs are kept but not served."""

    def __init__(self, folder: Path, inputs: Sequence[str]) -> None:
        self._folder, self._inputs = folder, list(inputs)
        self._shards: list[str] = []
        self._known: set[str] = set()
        self._listed = -1
        self._claims: int | None = None
        # Sorted (keys, places) runs of falling size, merged as they grow.
        self._runs: list[tuple[np.ndarray, np.ndarray]] = []

    def claim(self, keys: np.ndarray) -> contextlib.ExitStack | None:
        """None while another process labels these very keys, as the members of a sweep would.

        The lock is on the byte of an empty file that their hash picks, and ends with its process.
        """
        stack, byte = contextlib.ExitStack(), zlib.crc32(keys.data)
        with contextlib.suppress(OSError):  # without locks, the work is only done twice
            if self._claims is None:  # it stays open, as closing it would end all our locks
                self._folder.mkdir(parents=True, exist_ok=True)
                self._claims = os.open(self._folder / ".claims", os.O_WRONLY | os.O_CREAT, 0o666)
                weakref.finalize(self, os.close, self._claims)
            try:
                fcntl.lockf(self._claims, fcntl.LOCK_EX | fcntl.LOCK_NB, 1, byte)
            except (BlockingIOError, PermissionError):
                return None
            stack.callback(fcntl.lockf, self._claims, fcntl.LOCK_UN, 1, byte)
        return stack

    def find(self, points: np.ndarray, keys: np.ndarray) -> list[tuple[np.ndarray, pa.Table]]:
        """The stored labels, as pairs of positions in ``points`` and their outputs and outcomes.

        A point that was stored twice is found twice.
        """
        self._refresh()
        hits, places = self._places(keys)
        shards = places >> _ROW_BITS
        found = []
        for shard in np.unique(shards):
            table = self._read(self._shards[shard])
            if table is None:
                self._forget(shard)
                continue
            wanted = hits[here := shards == shard]
            rows = table.take(places[here] & (2**_ROW_BITS - 1)).drop_columns(_KEY)
            stored = np.column_stack([rows[name].to_numpy() for name in self._inputs])
            same = (stored == points[wanted]).all(axis=1)
            found.append((wanted[same], rows.drop_columns(self._inputs).filter(same)))
        return found

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """At most so many stored points at random, with shape (points, inputs), and their keys."""
        self._refresh()
        places = np.concatenate([np.empty(0, np.int64), *(places for _, places in self._runs)])
        places = rng.choice(places, min(count, len(places)), replace=False)
        points, keys = [np.empty((0, len(self._inputs)))], [np.empty(0, np.uint64)]
        for shard in np.unique(places >> _ROW_BITS):
            if table := self._read(self._shards[shard], [*self._inputs, _KEY]):
                rows = table.take(places[places >> _ROW_BITS == shard] & (2**_ROW_BITS - 1))
                points.append(np.column_stack([rows[name].to_numpy() for name in self._inputs]))
                keys.append(rows[_KEY].to_numpy())
        return np.concatenate(points), np.concatenate(keys)

    def shards(self, columns: list[str]) -> Iterator[pa.Table]:
        """Some columns of each stored batch."""
        self._refresh()
        yield from filter(None, (self._read(name, columns) for name in self._shards))

    def add(self, points: np.ndarray, keys: np.ndarray, labels: pa.Table) -> None:
        """Store one batch."""
        table = pa.table(
            [*np.ascontiguousarray(points.T), *labels.columns, keys],
            names=[*self._inputs, *labels.column_names, _KEY],
            metadata={_FORMAT_FIELD: str(LABEL_FORMAT)},
        )
        name = f"{secrets.token_hex(10)}.parquet"
        try:
            with replacing(self._folder / name) as temporary:
                pq.write_table(
                    table,
                    temporary,
                    use_dictionary=[OUTCOME],
                    write_statistics=False,
                    write_page_checksum=True,
                )
        except OSError as error:
            reason = os.strerror(error.errno) if error.errno else error
            raise RunError(
                f"cannot store labels in {self._folder}: {reason}. The earlier ones are kept."
            ) from error
        self._index(name, table)

    def _places(self, keys: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Positions in ``keys``, and where each is stored."""
        hits, places = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
        for stored, where in self._runs:
            rows, at = np.arange(len(keys)), np.searchsorted(stored, keys)
            while len(rows):
                same = (at < len(stored)) & (stored.take(at, mode="clip") == keys[rows])
                hits.append(rows := rows[same])
                places.append(where[at[same]])
                at = at[same] + 1
        return np.concatenate(hits), np.concatenate(places)

    def _refresh(self) -> None:
        """Index the shards that other runs have written."""
        if (
            not self._folder.is_dir()
            or (changed := self._folder.stat().st_mtime_ns) == self._listed
        ):
            return
        self._listed = changed
        for name in sorted({entry.name for entry in os.scandir(self._folder)} - self._known):
            if name.endswith(".parquet") and (table := self._read(name, [_KEY, OUTCOME])):
                self._index(name, table)

    def _read(self, name: str, columns: list[str] | None = None) -> pa.Table | None:
        path = self._folder / name
        try:
            with pq.ParquetFile(path, page_checksum_verification=True) as file:
                version = int(file.schema_arrow.metadata[_FORMAT_FIELD])
                table = file.read(columns, use_threads=False)
        except (OSError, pa.ArrowException, KeyError, TypeError, ValueError):
            with contextlib.suppress(OSError):
                path.rename(path.with_suffix(".damaged"))
            return None
        if version > LABEL_FORMAT:
            raise InputError(f"{path} has format {version}. Upgrade grid-orchestrator to read it.")
        return table

    def _index(self, name: str, table: pa.Table) -> None:
        rows = np.flatnonzero(pc.equal(table[OUTCOME], "ok").to_numpy(zero_copy_only=False))
        keys, places = table[_KEY].to_numpy()[rows], rows + (len(self._shards) << _ROW_BITS)
        self._shards.append(name)
        self._known.add(name)
        while self._runs and len(self._runs[-1][0]) <= 2 * len(keys):
            older = self._runs.pop()
            keys, places = np.append(older[0], keys), np.append(older[1], places)
        if len(keys):
            order = np.argsort(keys, kind="stable")
            self._runs.append((keys[order], places[order]))

    def _forget(self, shard: int) -> None:
        kept = [(keys, places, places >> _ROW_BITS != shard) for keys, places in self._runs]
        self._runs = [(keys[keep], places[keep]) for keys, places, keep in kept if keep.any()]
