"""Reading what was pickled beside other versions of NumPy and SciPy, or beside pytz."""

from __future__ import annotations

import io
import pickle
from collections.abc import Callable
from datetime import timedelta, timezone
from typing import Any
from zoneinfo import ZoneInfo


def loads(content: bytes) -> Any:
    return _Translator(io.BytesIO(content)).load()


class _Translator(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        if module == "pytz" and name in _PYTZ:
            return _PYTZ[name]
        if module.startswith("numpy.random"):  # each of SciPy's distributions carries a generator
            return _Ignored
        try:
            return super().find_class(module, name)
        except (ImportError, AttributeError):
            public = "numpy.core" + module[11:] if module.startswith("numpy._core") else module.split("._")[0]
            return super().find_class(public, name)


class _Ignored:
    def __init__(self, *args: Any) -> None: ...

    def __setstate__(self, state: Any) -> None: ...


_PYTZ: dict[str, Callable[..., Any]] = {
    "_p": lambda name, *_: ZoneInfo(name),
    "_UTC": lambda: timezone.utc,
    "FixedOffset": lambda minutes: timezone(timedelta(minutes=minutes)),
}
