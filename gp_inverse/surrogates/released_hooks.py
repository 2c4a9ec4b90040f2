"""The hooks that version 0.1 had on `Approximation`, as aliases of its `Acquisition`.

They can still be called, set and overridden.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from torch import Tensor

from gp_inverse.surrogates.acquisition import Acquisition


def _stated(approximation: Any) -> Acquisition:
    found = getattr(approximation, "acquisition", None)
    return found if isinstance(found, Acquisition) else Acquisition()


class _Alias:
    def __init__(self, member: str) -> None:
        self._member = member

    def __get__(self, approximation: Any, owner: type) -> Any:
        return getattr(_stated(approximation), self._member)


class ReleasedHooks:
    generous_log_likelihood: Any = _Alias("search")
    cheap_log_likelihood: Any = _Alias("stand_in")
    exploration: Any = _Alias("optimistic")
    best_guess: Any = _Alias("residuals")

    def doubt(self, points: Tensor) -> Tensor:
        return _stated(self).uncertainty(points)

    def select(self, candidates: Tensor, count: int, pending: Tensor) -> Sequence[int]:
        return _stated(self).select(candidates, count, pending)

    def output_weights(self, x: Tensor) -> Tensor | None:
        """(n, N) weights on the runs' outputs that predict the outputs at (n, d) x, if it can."""
        return None


def acquisition_of(approximation: ReleasedHooks) -> Acquisition:
    """Its `acquisition`, with any hook that it overrides in place."""
    is_stock = getattr(approximation.doubt, "__func__", None) is ReleasedHooks.doubt
    return replace(
        _stated(approximation),
        search=approximation.generous_log_likelihood,
        uncertainty=_stated(approximation).uncertainty if is_stock else approximation.doubt,
        optimistic=approximation.exploration,
        residuals=approximation.best_guess,
        stand_in=approximation.cheap_log_likelihood,
        select=approximation.select,
    )
