"""Draws in the forms of ArviZ's two generations, as one chain."""

from typing import Any

import numpy as np


def as_tree(columns: dict[str, np.ndarray], observations: np.ndarray, stop_reason: str) -> Any:
    try:
        import arviz_base
    except ImportError as error:
        raise ImportError("to_arviz needs ArviZ: pip install arviz-base") from error
    return _labelled(arviz_base.from_dict(_groups(columns, observations)), stop_reason)


def as_installed(columns: dict[str, np.ndarray], observations: np.ndarray, stop_reason: str) -> Any:
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_inference_data needs ArviZ: pip install arviz") from error
    if not arviz.__version__.startswith("0."):
        return as_tree(columns, observations, stop_reason)
    return _labelled(arviz.from_dict(**_groups(columns, observations)), stop_reason)


def _groups(columns: dict[str, np.ndarray], observations: np.ndarray) -> dict[str, Any]:
    posterior: dict[str, np.ndarray] = {}
    for name, draws in columns.items():
        # A tree takes "/" for a path, and these two for its dimensions.
        name = name.replace("/", "_per_")
        while name in (*posterior, "chain", "draw"):
            name += "_"
        posterior[name] = draws[None]
    groups = {"posterior": posterior}
    if len(observations):
        groups["observed_data"] = {"observations": observations}
    return groups


def _labelled(data: Any, stop_reason: str) -> Any:
    data["posterior"].attrs.update(inference_library="gp_inverse", stop_reason=stop_reason)
    return data
