"""Users' array-likes as float64 NumPy arrays. Importing this does not import torch."""

from typing import Any

import numpy as np

from gp_inverse.errors import InputError


def as_array(value: Any, label: str) -> np.ndarray:
    """A copy, so that a simulator may reuse its buffer. Masked entries and None become NaN."""
    try:
        plain = _without_tensors(value)
        if np.iscomplexobj(plain):
            raise TypeError("split complex values into real and imaginary parts")
        if isinstance(plain, np.ma.MaskedArray):
            return np.array(np.ma.filled(plain.astype(np.float64), np.nan))
        return np.array(plain, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} must be a regular array of real numbers ({error}).") from error


def _without_tensors(value: Any) -> Any:
    if hasattr(value, "detach"):
        value = value.detach().cpu()
        return (value if value.is_complex() else value.double()).numpy()
    if isinstance(value, list | tuple) and any(hasattr(item, "detach") for item in value):
        return [_without_tensors(item) for item in value]
    return value
