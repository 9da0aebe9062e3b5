"""Writing and reading the files of saved results."""

from __future__ import annotations

import os
import pickle
import secrets
import shutil
from pathlib import Path
from typing import Any

from .errors import SurveyError


def save(value: Any, target: Any) -> None:
    write(pickle.dumps(value, protocol=4), target)


def write(content: bytes, target: Any) -> None:
    """Write to a handle or a path. If that fails, a file that was there is left as it was."""
    if hasattr(target, "write"):
        target.write(content)
        return
    path = Path(os.fsdecode(target))
    if path.exists() and not path.is_file():  # a pipe or a device cannot be replaced
        path.write_bytes(content)
        return
    path = path.resolve()
    if path.exists() and not os.access(path, os.W_OK):
        raise PermissionError(f"{path} is read-only.")
    beside = path.with_name(f".{secrets.token_hex(6)}.part")
    try:
        with beside.open("xb") as file:
            if path.exists():
                shutil.copymode(path, beside)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        beside.replace(path)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, str(path)) from None
    finally:
        beside.unlink(missing_ok=True)


def load(source: Any) -> Any:
    """Open results that ``save`` wrote, or a pickled table, set of means or test.

    Parameters
    ----------
    source : path or handle
        The file is a pickle: open only those that you trust.

    Notes
    -----
    ``statsmodels.api.load`` opens the same files, but cannot say what is wrong with one that is cut short.
    """
    try:
        if hasattr(source, "read"):
            return pickle.load(source)
        with open(source, "rb") as file:
            return pickle.load(file)
    except (EOFError, pickle.UnpicklingError) as error:
        raise SurveyError(
            f"The file is truncated or damaged, or holds no saved results ({error}). Save it again, or "
            "restore a copy."
        ) from error
