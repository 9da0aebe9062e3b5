"""A progress bar that appears only when work runs long."""

from __future__ import annotations

import sys
import warnings
from typing import Any

DELAY_SECONDS = 3.0
# A log keeps every redrawing of a bar, so there it is drawn only this often.
_LOG_SECONDS = 600.0


def progress_bar(total: int, what: str) -> Any:
    """A tqdm bar, for use in a ``with`` block, that stays hidden for the first seconds."""
    with warnings.catch_warnings():
        # In a notebook without ipywidgets, tqdm warns as it falls back to text.
        warnings.simplefilter("ignore")
        from tqdm.auto import tqdm

    stream = sys.stderr
    is_watched = type(stream).__module__.startswith("ipykernel") or getattr(stream, "isatty", bool)()
    interval = 0.1 if is_watched else _LOG_SECONDS
    options = {"delay": DELAY_SECONDS, "mininterval": interval, "maxinterval": max(interval, 10)}
    return tqdm(total=total, desc=what, leave=False, miniters=0, disable=stream is None, **options)
