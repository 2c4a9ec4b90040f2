"""Digests of plain values and of files, and which code is the user's own."""

import datetime
import decimal
import enum
import fractions
import hashlib
import sys
import sysconfig
import types
from pathlib import Path, PurePath
from typing import Any

import numpy as np

_LARGEST_READ = 2**27  # bytes. A larger file is known by its size and its time
_MOST_FILES = 5000
_WRITTEN_OUT = (
    *(type(None), type(...), bool, int, float, complex, str, range, slice, np.generic, PurePath),
    *(enum.Enum, decimal.Decimal, fractions.Fraction, datetime.date, datetime.timedelta),
)
_LIBRARIES = (sysconfig.get_path("stdlib"), str(Path(__file__).parents[1]))


def plain_digest(value: Any) -> str | None:
    """None for anything but a number, a text, an array, or a list or tuple of numbers and texts."""
    if isinstance(value, int) and value.bit_length() > 1000:
        return hex(value)
    if isinstance(value, _WRITTEN_OUT):
        return repr(value)
    if isinstance(value, bytes | bytearray):
        return hashlib.sha256(value).hexdigest()
    if type(value) in (list, tuple) and all(type(item) in (int, float) for item in value):
        return hashlib.sha256(repr(value).encode()).hexdigest()
    if hasattr(type(value), "detach") and hasattr(type(value), "is_sparse"):
        return _tensor_digest(value)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        if value.nbytes > _LARGEST_READ:
            value = value.flat[:: 1 + value.nbytes // _LARGEST_READ]
        return f"{value.shape} {value.dtype} {hashlib.sha256(value.tobytes()).hexdigest()}"
    return None


def _tensor_digest(tensor: Any) -> str | None:
    try:
        tensor = tensor.detach().cpu()
        tensor = tensor.coalesce().values() if tensor.is_sparse else tensor
        return plain_digest((tensor if tensor.is_complex() else tensor.double()).numpy())
    except (RuntimeError, TypeError, ValueError):
        return str(getattr(tensor, "dtype", ""))  # It has no data that NumPy can read.


def content_digest(path: Path) -> str:
    """Of a file, or of the files in a folder."""
    try:
        if path.is_dir():
            files = sorted(f for f in path.rglob("*") if f.is_file() and f.suffix != ".pyc")
            return repr([(f.relative_to(path), content_digest(f)) for f in files[:_MOST_FILES]])
        if (about := path.stat()).st_size > _LARGEST_READ:
            return f"{about.st_size} bytes at {about.st_mtime_ns}"
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return "unreadable"


def is_library(source: types.ModuleType | str | None) -> bool:
    """Of a module, or of a file's name. A notebook's code has no file, and is the user's own."""
    if isinstance(source, types.ModuleType):
        if source.__name__.partition(".")[0] in (*sys.stdlib_module_names, "gp_inverse"):
            return True
        source = vars(source).get("__file__")
    if not source:
        return False
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(Path(source).parts)
    is_built_in = source in ("built-in", "frozen") or source.startswith("<frozen")
    return is_installed or is_built_in or any(map(Path(source).is_relative_to, _LIBRARIES))
