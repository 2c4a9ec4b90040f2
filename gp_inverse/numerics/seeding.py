"""Handing a run its seed. Importing this does not import torch."""

import inspect
from collections.abc import Callable
from typing import Any

from gp_inverse.numerics.global_generators import seeded_globals


def takes_seed(simulator: Any) -> bool:
    """Whether it has a `seed` argument with no default. Our wrappers answer for what they hold."""
    if hasattr(type(simulator), "takes_seed"):
        return bool(simulator.takes_seed)
    try:
        arguments = inspect.signature(getattr(simulator, "forward", simulator)).parameters
    except (TypeError, ValueError):
        return False
    seed = arguments.get("seed")
    is_the_point = next(iter(arguments), None) == "seed"
    return seed is not None and seed.default is seed.empty and not is_the_point


def with_seed(simulator: Callable, x: Any, seed: int | None) -> Any:
    """`simulator(x)`, with the seed as an argument if there is one and it takes one."""
    return simulator(x, seed=seed) if seed is not None and takes_seed(simulator) else simulator(x)


def seeded_call(simulator: Callable, x: Any, seed: int) -> Any:
    with seeded_globals(seed):
        return with_seed(simulator, x, seed)
