"""Parts that are the partitions of a Dask DataFrame. Only this module knows Dask."""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import pandas as pd

from .arrays import Array
from .columns import as_frame, is_categorical
from .errors import NO_ROWS, NoRowsError, SurveyError, listing, reworded
from .grouping import Lookup
from .parts import IS_WORKER, Parts, add, one_blas_thread

T = TypeVar("T")
U = TypeVar("U")

# Results are combined this many at a time, on the workers.
_FAN_IN = 4
# The most combinations of labels that are gathered.
MAX_DISTINCT = 2_000_000


def is_dask(data: Any) -> bool:
    return type(data).__module__.startswith("dask") and hasattr(data, "npartitions")


def needs_memory(what: str, instead: str = "Call .compute() on the columns that it needs") -> SurveyError:
    return SurveyError(f"{what} needs its rows in memory, and these are in a Dask DataFrame. {instead}.")


def shape_of(data: Any) -> pd.DataFrame:
    """A pandas frame with the columns of `data`. That of a Dask DataFrame has no rows."""
    return data._meta if is_dask(data) else as_frame(data)


def from_memory(frame: pd.DataFrame) -> Any:
    import dask
    import dask.dataframe

    with dask.config.set({"dataframe.convert-string": False}):
        return dask.dataframe.from_pandas(frame, npartitions=1, sort=False)


def check_distinct(labels: pd.DataFrame) -> pd.DataFrame:
    if len(labels) > MAX_DISTINCT:
        raise SurveyError(
            f"{listing(labels.columns)} take more than {MAX_DISTINCT:,} combinations of values, the most "
            "that are gathered from a Dask DataFrame. Without an fpc, name the first stage's clusters alone; "
            "and cut a continuous column into bands."
        )
    return labels


class _Columns:
    """Some columns of a frame, as tasks that read no others."""

    def __init__(self, frame: Any, names: Sequence[Hashable]) -> None:
        self.frame, self.names = (
            frame,
            [name for name in frame.columns if name in set(names)],
        )  # in order, no copy is made

    @functools.cached_property
    def tasks(self) -> list[Any]:
        import dask

        # Left to itself Dask joins files when columns are dropped, and the partitions outgrow their workers.
        with dask.config.set({"optimization.tune.active": False}):
            return self.frame[self.names or list(self.frame.columns[:1])].to_delayed()


@dataclass(frozen=True)
class _Chain:
    """Functions to run on a partition in turn, until no row is left.

    The user's own process does the warning.
    """

    steps: tuple[Callable[[Any], Any], ...] = ()

    def run(self, value: Any) -> Any:
        token = IS_WORKER.set(True)
        try:
            with reworded(lambda message: None):
                for step in self.steps:
                    if value is None or len(value) == 0:
                        return None
                    value = step(value)
            return value
        except NoRowsError:
            return None
        except SurveyError as error:
            if re.search(r"\d (row|missing value|negative value|infinite value)", str(error)):
                raise SurveyError(f"{error} That count is of one partition.") from None
            raise
        finally:
            IS_WORKER.reset(token)


def _run(chain: _Chain, partition: pd.DataFrame) -> Any:
    return chain.run(partition)


def _combined(combine: Callable[[Any, Any], Any], *results: Any) -> Any:
    found = [each for each in results if each is not None]
    return functools.reduce(combine, found) if found else None


@dataclass(frozen=True, eq=False)
class Partitions(Parts[T]):
    """The rows of a Dask DataFrame. Each pass reads them again, and only sums come back.

    Attributes
    ----------
    sample : DataFrame or None
        A bounded number of the frame's rows, for `glance`.
    """

    narrow: _Columns
    wide: _Columns
    chain: _Chain = _Chain()
    sample: pd.DataFrame | None = None
    stride: int = 1

    is_lazy = True

    @classmethod
    def of(
        cls, frame: Any, names: Sequence[Hashable], replicates: Sequence[Hashable] = ()
    ) -> Partitions[Any]:
        return cls(_Columns(frame, names), _Columns(frame, [*names, *replicates]))

    @property
    def count(self) -> int:
        return len(self.narrow.tasks)

    def map(self, function: Callable[[T], U]) -> Partitions[U]:
        return replace(self, chain=_Chain((*self.chain.steps, function)))  # type: ignore[return-value]

    def reduce(self, function: Callable[[T], Any], combine: Callable[[Any, Any], Any] = add) -> Any:
        import dask

        chain = dask.delayed(self.map(function).chain, traverse=False)
        level = [dask.delayed(_run)(chain, partition) for partition in self.narrow.tasks[:: self.stride]]
        while len(level) > 1:
            level = [
                dask.delayed(_combined)(combine, *level[i : i + _FAN_IN])
                for i in range(0, len(level), _FAN_IN)
            ]
        with one_blas_thread:
            return level[0].compute()

    def learn(
        self, labels: Callable[[T], pd.DataFrame], function: Callable[[pd.DataFrame], tuple[Array, U]]
    ) -> tuple[Callable[[T], Array], U]:
        def distinct(*frames: pd.DataFrame) -> pd.DataFrame:
            frame = frames[0] if len(frames) == 1 else stack(frames)
            return check_distinct(frame.drop_duplicates()) if frame.shape[1] else frame.iloc[:1]

        table = self.reduce(lambda part: distinct(labels(part)), distinct)
        if table is None:
            raise NoRowsError(NO_ROWS)
        (values, learned), lookup = function(table.reset_index(drop=True)), Lookup(table)
        return lambda part: values[lookup.find(labels(part))], learned

    def glance(self, n_rows: int) -> Parts[T]:
        return Parts(self.chain.run(self.sample))

    def some(self) -> Parts[T] | None:
        return replace(self, stride=10) if self.count >= 20 else None

    def with_sample(self, sample: pd.DataFrame) -> Partitions[T]:
        return replace(self, sample=sample)

    def with_replicates(self) -> Partitions[T]:
        return replace(self, narrow=self.wide)

    def __reduce__(self) -> tuple[Any, ...]:
        """A function that goes to a worker may refer to all the rows in passing. It has no use for them."""
        return type(None), ()


def stack(frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Frames from several partitions as one, with the categories of all."""
    columns = {}
    for name in frames[0].columns:
        pieces = [each[name] for each in frames]
        if all(map(is_categorical, pieces)):
            categories = _categories(name, pieces)
            pieces = [each.cat.set_categories(categories) for each in pieces]
        columns[name] = pd.concat([each for each in pieces if len(each)] or pieces, ignore_index=True)
    return pd.DataFrame(columns, index=pd.RangeIndex(sum(map(len, frames))), copy=False)


def _categories(name: Hashable, pieces: list[pd.Series]) -> pd.Index:
    """The longest list, if it holds the others in their order.

    Otherwise no order was meant, and they are sorted.
    """
    lists = sorted((each.cat.categories for each in pieces), key=len)
    if all(lists[-1][lists[-1].isin(each)].tolist() == each.tolist() for each in lists):
        return lists[-1]
    if any(each.cat.ordered for each in pieces):
        raise SurveyError(
            f"Column {name!r} has other ordered categories in some partitions than in the rest. Give them "
            "all one order, with .cat.set_categories()."
        )
    return functools.reduce(pd.Index.union, lists).sort_values()


def with_mask(data: Any, names: Sequence[Hashable], name: str, mask: Any) -> Any:
    """Some columns of `data`, and a Dask Series of the same rows as the column `name`."""
    problem = "subset must have the data's rows, in their order. Build it from the very frame that you pass."
    if mask.npartitions != data.npartitions:
        raise SurveyError(problem)

    def attach(frame: pd.DataFrame, values: pd.Series) -> pd.DataFrame:
        if not frame.index.equals(values.index):
            raise SurveyError(problem)
        return frame.assign(**{name: values.array})

    chosen = data[[each for each in data.columns if each in set(names)] or list(data.columns[:1])]
    return chosen.map_partitions(
        attach, mask, meta=chosen._meta.assign(**{name: mask._meta.array}), enforce_metadata=False
    )
