"""The saved form of results.

A file is a pickle of one call, ``surveyglm._restore(version, payload)``. The payload holds only
built-in types, so it depends neither on this package's module paths nor on the versions of NumPy,
pandas, patsy and statsmodels. Each value that is not a plain scalar is a ``(tag, content)`` pair.

The names given to `record`, and the fields of those classes, are the format. A new field needs a
default. Any other change needs a higher `FORMAT_VERSION` and an entry in `MIGRATIONS`.
"""

from __future__ import annotations

import copy
import dataclasses
import functools
import importlib
import pickle
from collections.abc import Callable
from datetime import timedelta, timezone
from types import ModuleType
from typing import Any, NoReturn, TypeVar

import numpy as np
import pandas as pd
import patsy.builtins
import patsy.contrasts
import patsy.mgcv_cubic_splines
import patsy.splines
import patsy.state
from scipy import sparse, stats
from statsmodels.genmod.families import family, links, varfuncs

from . import translation
from .errors import SurveyError

FORMAT_VERSION = 3

# Maps a version to the function that rewrites its payload as the next version's.
MIGRATIONS: dict[int, Callable[[Any], Any]] = {
    1: lambda payload: payload,  # versions 2 and 3 only add records, and fields with defaults
    2: lambda payload: payload,
}

# For a record that is saved on behalf of a public object, what makes that object from it.
REVIVERS: dict[type, Callable[[Any], Any]] = {}

_RECORDS: dict[str, type] = {}
_NAMES: dict[type, str] = {}
# Objects of these modules are saved as a class name and attributes.
_LIBRARIES = {
    module.__name__: module
    for module in (
        family,
        links,
        varfuncs,
        patsy.contrasts,
        patsy.state,
        patsy.splines,
        patsy.mgcv_cubic_splines,
    )
}

T = TypeVar("T", bound=type)


def record(name: str) -> Callable[[T], T]:
    """Register a dataclass under the name that it has in saved files."""

    def register(cls: T) -> T:
        _RECORDS[name], _NAMES[cls] = cls, name
        return cls

    return register


class _UnavailableError(SurveyError, AttributeError):
    """An AttributeError too, so that ``hasattr`` can be asked of an `Unavailable`."""


@record("unavailable")
@dataclasses.dataclass(frozen=True)
class Unavailable:
    """Stands in for a user's object that could not be saved or loaded, or was `removed`. Using it fails."""

    what: str
    removed: bool = False

    def __call__(self, *args: Any, **kwargs: Any) -> NoReturn:
        if self.removed:
            raise _UnavailableError(
                f"{self.what} may hold respondents' values, so remove_data() took it out, and the formula "
                "cannot be evaluated. Compute that term as a column before fitting."
            )
        raise _UnavailableError(
            f"{self.what} was not restored with the saved results. Define it in a module that can be "
            "imported, or compute it as a column before fitting."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "what":
            raise AttributeError(name)
        self()


class Deferred:
    """A value that is computed when it is first needed, or saved."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.get = functools.cache(make)


def encode(value: Any) -> Any:
    """`value` in built-in types."""
    if isinstance(value, Deferred):
        return encode(value.get())
    if isinstance(value, np.generic | np.ndarray) and value.dtype.type is np.longdouble:
        value = value.astype(float)  # long doubles differ from one platform to the next
    if isinstance(value, np.generic):
        return value.item() if value.dtype.kind in "biufSU" else ("scalar", encode(np.asarray(value)))
    if value is None or type(value) in (bool, int, float, str, bytes):
        return value
    if type(value) in _NAMES:
        saved = (f.name for f in dataclasses.fields(value) if f.metadata.get("saved", True))
        fields = {name: encode(getattr(value, name)) for name in saved}
        return "record", (_NAMES[type(value)], fields)
    if type(value) in (list, tuple, set, frozenset):
        return type(value).__name__, [encode(item) for item in value]
    if type(value) is dict:
        return "dict", [(encode(key), encode(item)) for key, item in value.items()]
    if isinstance(value, np.ndarray):
        if value.dtype.kind == "O":
            return "objects", [encode(item) for item in value]
        order: Any = "F" if value.flags.f_contiguous else "C"
        return "array", (value.dtype.str, value.shape, order, value.tobytes(order))
    if sparse.issparse(value):
        return "sparse", (encode((value.data, value.indices, value.indptr)), value.shape)
    if isinstance(value, pd.Index | pd.Series | pd.DataFrame):
        return _encode_pandas(value)
    return _encode_object(value)


def _encode_pandas(value: Any) -> Any:
    if isinstance(value, pd.DataFrame):
        columns = [_encode_values(value.iloc[:, j]) for j in range(value.shape[1])]
        return "frame", (columns, encode(value.columns), encode(value.index))
    if isinstance(value, pd.Series):
        return "series", (_encode_values(value), encode(value.index), encode(value.name))
    if isinstance(value, pd.RangeIndex):
        return "range", (value.start, value.stop, value.step, encode(value.name))
    if isinstance(value, pd.MultiIndex):
        return "multiindex", [encode(value.get_level_values(j)) for j in range(value.nlevels)]
    return "index", (_encode_values(value), encode(value.name))


def _encode_values(values: Any) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        array = values.array
        return "categorical", (encode(array.codes), encode(array.categories), bool(array.ordered))
    return encode(values.to_numpy())


def _encode_object(value: Any) -> Any:
    if isinstance(value, ModuleType):
        return "module", value.__name__
    if isinstance(value, pd.Interval):
        return "interval", (encode(value.left), encode(value.right), value.closed)
    if isinstance(value, pd.Timestamp):
        return "timestamp", (encode(value.asm8), _zone(value))
    if isinstance(value, pd.Timedelta):
        return "timedelta", encode(value.asm8)
    if isinstance(value, pd.Period):
        return "period", (value.ordinal, value.freqstr)
    if isinstance(value, pd.Categorical):
        return _encode_values(pd.Series(value))
    if isinstance(value, pd.CategoricalDtype):
        return "categories", encode((value.categories, value.ordered))
    if type(value) is functools.partial:
        return "partial", encode((value.func, value.args, value.keywords))
    if type(value).__module__ in _LIBRARIES:
        return "library", (type(value).__module__, type(value).__name__, encode(vars(value)))
    what = getattr(value, "__name__", type(value).__name__)
    for name in patsy.builtins.__all__:
        if getattr(patsy.builtins, name) is value:
            return "patsy", name
    law: Any = getattr(value, "dist", value)
    if is_named_law(law):
        return "distribution", (law.name, None if law is value else encode((value.args, value.kwds)))
    try:
        return "pickle", (what, pickle.dumps(value, protocol=4))
    except Exception:  # each library refuses in its own way
        return encode(Unavailable(what))


def is_named_law(value: Any) -> bool:
    """Whether this is one of the distributions of ``scipy.stats``, which its name is enough to restore."""
    is_law = isinstance(value, stats.rv_continuous | stats.rv_discrete)
    return is_law and type(getattr(stats, str(value.name), None)) is type(value)


def _zone(time: pd.Timestamp) -> Any:
    """The name of a time zone, or else its offset in seconds, with the zone itself if it is more than that.

    Patsy's column names hold the zone as it prints, so it must come back as it was.
    """
    if time.tz is None:
        return None
    name = getattr(time.tz, "key", None) or getattr(time.tz, "zone", None)
    offset = time.utcoffset()
    if name and type(time.tz).__module__.startswith("dateutil"):
        return f"dateutil/{name}"
    if name or repr(time.tz) == repr(timezone(offset)):
        return name or offset.total_seconds()
    return offset.total_seconds(), encode(time.tz)


def _timestamp(instant: Any, zone: Any) -> pd.Timestamp:
    time = pd.Timestamp(decode(instant))
    if isinstance(zone, tuple):
        own = decode(zone[1])
        zone = zone[0] if isinstance(own, Unavailable) else own
    if isinstance(zone, float):
        zone = timezone(timedelta(seconds=zone))
    return time if zone is None else time.tz_localize("UTC").tz_convert(zone)


def _partial(function: Any, args: Any, keywords: Any) -> Any:
    return function if isinstance(function, Unavailable) else functools.partial(function, *args, **keywords)


def _distribution(name: str, arguments: Any) -> Any:
    if arguments is None:
        return getattr(stats, name)
    args, kwds = decode(arguments)
    return getattr(stats, name)(*args, **kwds)


def _unpickled(what: str, content: bytes) -> Any:
    if what.endswith("_gen") and b"scipy.stats" in content[:60] and hasattr(stats, what[:-4]):
        return getattr(stats, what[:-4])  # version 1 has a link's distribution as a pickle, tied to its NumPy
    found = _or_unavailable(what, lambda: pickle.loads(content))
    if isinstance(found, Unavailable):
        return _or_unavailable(what, lambda: translation.loads(content))
    return found


def _array(dtype: str, shape: tuple[int, ...], order: Any, content: bytes) -> Any:
    return np.frombuffer(content, dtype=dtype).reshape(shape, order=order).copy(order=order)


def _library(module: str, name: str, attributes: Any) -> Any:
    found = object.__new__(getattr(_LIBRARIES[module], name))
    vars(found).update(decode(attributes))
    return found


def _or_unavailable(what: str, load: Callable[[], Any]) -> Any:
    try:
        return load()
    except Exception:
        return Unavailable(what)


def _frame(columns: list[Any], names: Any, index: Any) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(decode, columns))), index=decode(index))
    return frame.set_axis(decode(names), axis=1)


_DECODERS: dict[str, Callable[[Any], Any]] = {
    "record": lambda c: _RECORDS[c[0]](**{name: decode(item) for name, item in c[1].items()}),
    "list": lambda c: [decode(item) for item in c],
    "tuple": lambda c: tuple(decode(item) for item in c),
    "dict": lambda c: {decode(key): decode(item) for key, item in c},
    "objects": lambda c: np.fromiter(map(decode, c), dtype=object, count=len(c)),
    "array": lambda c: _array(*c),
    "sparse": lambda c: sparse.csr_array(decode(c[0]), shape=c[1]),
    "frame": lambda c: _frame(*c),
    "series": lambda c: pd.Series(decode(c[0]), index=decode(c[1]), name=decode(c[2])),
    "range": lambda c: pd.RangeIndex(*c[:3], name=decode(c[3])),
    "multiindex": lambda c: pd.MultiIndex.from_arrays([decode(level) for level in c]),
    "index": lambda c: pd.Index(decode(c[0]), name=decode(c[1]), tupleize_cols=False),
    "categorical": lambda c: pd.Categorical.from_codes(decode(c[0]), decode(c[1]), ordered=c[2]),
    "interval": lambda c: pd.Interval(decode(c[0]), decode(c[1]), c[2]),
    "module": lambda c: _or_unavailable(c, lambda: importlib.import_module(c)),
    "library": lambda c: _library(*c),
    "pickle": lambda c: _unpickled(*c),
    "set": lambda c: {decode(item) for item in c},
    "frozenset": lambda c: frozenset(decode(item) for item in c),
    "scalar": lambda c: decode(c)[()],
    "timestamp": lambda c: _timestamp(*c),
    "timedelta": lambda c: pd.Timedelta(decode(c)),
    "period": lambda c: pd.Period(ordinal=c[0], freq=c[1]),
    "categories": lambda c: pd.CategoricalDtype(*decode(c)),
    "partial": lambda c: _partial(*decode(c)),
    "patsy": lambda c: getattr(patsy.builtins, c),
    "distribution": lambda c: _distribution(*c),
}


def decode(payload: Any) -> Any:
    """The inverse of `encode`."""
    return _DECODERS[payload[0]](payload[1]) if isinstance(payload, tuple) else payload


def restore(version: int, payload: Any) -> Any:
    """Rebuild a saved object. Every saved file calls this as ``surveyglm._restore``."""
    if version > FORMAT_VERSION:
        raise SurveyError(
            f"This file has format version {version}, and this release reads up to {FORMAT_VERSION}. "
            "Upgrade surveyglm."
        )
    for step in range(version, FORMAT_VERSION):
        payload = MIGRATIONS[step](payload)
    try:
        found = decode(payload)
    except (ValueError, TypeError, KeyError, IndexError) as error:
        raise SurveyError(
            f"The saved file is damaged ({error!r}). Save it again, or restore a copy."
        ) from error
    return REVIVERS[type(found)](found) if type(found) in REVIVERS else found


restore.__module__, restore.__qualname__ = "surveyglm", "_restore"


def reduce(state: Any) -> tuple[Any, ...]:
    """What ``__reduce__`` returns to save `state`, which is a record."""
    return restore, (FORMAT_VERSION, encode(state))


def duplicate(value: Any) -> Any:
    """A deep copy of records. It shares the user's functions, and other objects that are no containers."""
    if type(value) in _NAMES:
        return type(value)(**{f.name: duplicate(getattr(value, f.name)) for f in dataclasses.fields(value)})
    if type(value) in (list, tuple):
        return type(value)(map(duplicate, value))
    if type(value) is dict:
        return {key: duplicate(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | pd.Series | pd.DataFrame | family.Family):
        return copy.deepcopy(value)
    return copy.copy(value) if isinstance(value, dict | list | set) else value
