"""Every pass over rows is a sum over parts: the blocks of a pandas frame, or those of Dask's partitions."""

from __future__ import annotations

import contextlib
import dataclasses
import functools
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

import numpy as np
import pandas as pd
import threadpoolctl

from .arrays import Array, blocks

T = TypeVar("T")
U = TypeVar("U")
R = TypeVar("R", bound="RowRecord")

# Whether this thread is one of several already, and so should start no more.
IS_WORKER: ContextVar[bool] = ContextVar("is_worker", default=False)


class RowRecord:
    """A dataclass whose fields each have a value for every row. The first is never None."""

    def __len__(self) -> int:
        return len(getattr(self, dataclasses.fields(self)[0].name))  # type: ignore[arg-type]

    def __getitem__(self: R, rows: slice | Array) -> R:
        if not isinstance(rows, slice) and rows.dtype == bool and rows.all():
            return self
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return type(self)(*(take(getattr(self, field.name), rows) for field in fields))


def take(values: Any, rows: slice | Array) -> Any:
    """Some rows of an array, a Series, a record, or a dict of them."""
    if isinstance(values, Mapping):
        return {name: take(each, rows) for name, each in values.items()}
    return (
        None
        if values is None
        else (values.iloc if isinstance(values, pd.Series | pd.DataFrame) else values)[rows]
    )


@dataclasses.dataclass(frozen=True)
class Largest:
    """Numbers whose sum over parts is their maximum."""

    value: Any

    def __add__(self, other: Largest) -> Largest:
        return Largest(np.maximum(self.value, other.value))


def add(first: Any, second: Any) -> Any:
    """The sum of two parts' results. Tuples add by element, lists join, and None is nothing."""
    if first is None or second is None:
        return second if first is None else first
    return tuple(map(add, first, second)) if isinstance(first, tuple) else first + second


class Parts(Generic[T]):
    """Rows that are in memory, as one record.

    A subclass has them in partitions, which it makes anew each pass.
    """

    is_lazy = False

    def __init__(self, value: T) -> None:
        self.value = value

    def map(self, function: Callable[[T], U]) -> Parts[U]:
        """The rows as another record. `function` must treat each row on its own."""
        return Parts(function(self.value))

    def reduce(self, function: Callable[[T], Any], combine: Callable[[Any, Any], Any] = add) -> Any:
        """What `function` gives for each partition, combined in a fixed order. None if there are no rows."""
        return function(self.value)

    def sum(self, function: Callable[[T], Any], width: int = 1, at_least: int = 256) -> Any:
        """The sum of `function` over blocks that suit arrays of `width` columns."""
        return self.reduce(functools.partial(_sum_blocks, function, width, at_least))

    def learn(
        self, labels: Callable[[T], pd.DataFrame], function: Callable[[pd.DataFrame], tuple[Array, U]]
    ) -> tuple[Callable[[T], Array], U]:
        """Run a `function` that must see every distinct row of `labels`, as one that numbers levels does.

        It gives a value for each row, and something else. The values come back as a function for `map`.
        """
        values, learned = function(labels(self.value))
        return lambda _: values, learned

    def glance(self, n_rows: int) -> Parts[T]:
        """Evenly spread rows in memory: at least so many, if there are."""
        size = len(self.value)  # type: ignore[arg-type]
        stride = size // n_rows
        if stride < 2:
            return self
        if stride not in (known := vars(self).setdefault("_glances", {})):
            run = 8 if n_rows >= 20_000 else 1  # neighbours come from memory together
            rows = (np.arange(0, size - run + 1, run * stride)[:, None] + np.arange(run)).ravel()
            known[stride] = Parts(self.value[rows])  # type: ignore[index]
        return known[stride]

    def some(self) -> Parts[T] | None:
        """A small share of the partitions or blocks, if there are many.

        Unlike a `glance`, it need not be like the rest.
        """
        return _Quarter(self.value) if len(self.value) >= 500_000 else None  # type: ignore[arg-type]

    def with_replicates(self) -> Parts[T]:
        """The same rows, able to give their replicate weights."""
        return self


class _Quarter(Parts[T]):
    """Parts whose sums take every fourth block."""

    def sum(self, function: Callable[[T], Any], width: int = 1, at_least: int = 256) -> Any:
        return _sum_blocks(function, 2 * width, at_least // 2, self.value, 4)


class Carrying(Parts[T]):
    """Parts whose first `sum` also adds up a `load`, which so needs no pass of its own."""

    def __init__(self, parts: Parts[T], load: Callable[[T], Any]) -> None:
        self.parts, self.load, self.is_lazy = parts, load, parts.is_lazy
        self.carried: Any = None

    def reduce(self, function: Callable[[T], Any], combine: Callable[[Any, Any], Any] = add) -> Any:
        return self.parts.reduce(function, combine)

    def sum(self, function: Callable[[T], Any], width: int = 1, at_least: int = 256) -> Any:
        if self.carried is not None:
            return self.parts.sum(function, width, at_least)
        load = self.load
        found, self.carried = self.parts.sum(lambda part: (function(part), load(part)), width, at_least) or (
            None,
            None,
        )
        return found

    def total(self) -> Any:
        """The sum of the load. It takes a pass of its own if there has been none to carry it."""
        if self.carried is None:
            self.sum(lambda part: None, 20)
        return self.carried

    def with_replicates(self) -> Parts[T]:
        return self.parts.with_replicates()


def n_threads() -> int:
    """As many as there are cores, up to 8, or what ``OMP_NUM_THREADS`` allows."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(int(asked), 1) if asked.isdigit() else min(cores, 8)


@functools.cache
def _blas() -> Any:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")


class _BlasLimit(contextlib.ContextDecorator):
    """One BLAS thread, while any thread is inside. More would compete with the blocks, and reorder sums."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._limit = _blas().limit(limits=1)
            self._depth += 1

    def __exit__(self, *error: Any) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._limit.restore_original_limits()

    def __reduce__(self) -> str:
        return "one_blas_thread"


one_blas_thread = _BlasLimit()


def _sum_blocks(function: Callable[[Any], Any], width: int, at_least: int, rows: Any, stride: int = 1) -> Any:
    parts = list(blocks(len(rows), width, at_least))
    if len(parts) < 2:
        return function(rows) if parts else None
    parts = parts[::stride]
    return functools.reduce(add, in_threads(lambda part: function(rows[part]), parts))


def in_threads(function: Callable[[T], U], items: list[T]) -> Iterator[U]:
    """`function` of each item, in order. Only a few results wait at a time."""
    count, errors = 1 if IS_WORKER.get() else n_threads(), np.geterr()
    with one_blas_thread:
        if count == 1:
            yield from map(function, items)
            return

        def run(item: T) -> U:
            IS_WORKER.set(True)
            with np.errstate(**errors):
                return function(item)

        waiting: deque[Future[U]] = deque()
        with ThreadPoolExecutor(count) as pool:
            for item in items:
                waiting.append(pool.submit(run, item))
                if len(waiting) > 2 * count:
                    yield waiting.popleft().result()
            yield from (each.result() for each in waiting)


def each_of(function: Callable[[T], U], items: Iterable[T], n_rows: int) -> list[U]:
    """`function` of each item, in threads if it works on so many rows that they pay."""
    return list(in_threads(function, list(items)) if n_rows > 200_000 else map(function, items))


def once_a_block(function: Callable[[T], U]) -> Callable[[T], U]:
    """`function`, kept on the block, for two sums that share a pass."""
    key = f"_once_{id(function)}"

    def remembered(block: T) -> U:
        if key not in vars(block):
            vars(block)[key] = function, function(block)
        return vars(block)[key][1]

    return remembered
