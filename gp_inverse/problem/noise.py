"""Gaussian measurement noise: as the user states it, and laid over the observations."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from gp_inverse.errors import InputError
from gp_inverse.limits import MAX_CORRELATED_OBSERVATIONS, MAX_NOISE_GROUPS, check_limit
from gp_inverse.numerics.arrays import as_array
from gp_inverse.numerics.randomness import CPU
from gp_inverse.prior.blocks import is_distribution
from gp_inverse.prior.statement import scalar_block


class GaussianNoise:
    """Additive Gaussian noise on the observations.

    Args:
        std: A standard deviation, one per observation, or a distribution (the level is then
            inferred). With `groups`, a dict from each label to a number or a distribution.
        groups: A label for each observation.
        covariance: The full covariance matrix, instead of `std`.
    """

    def __init__(
        self, std: Any = None, *, groups: Sequence[Hashable] | None = None, covariance: Any = None
    ) -> None:
        self.std, self.groups, self.covariance = std, groups, covariance
        if (std is None) == (covariance is None):
            raise InputError("GaussianNoise needs either std or covariance=, and not both.")
        if (groups is None) == isinstance(std, Mapping):
            raise InputError(
                "groups= (a label per observation) and a dict of label to std go together."
            )
        if isinstance(std, Mapping):
            for label, level in std.items():
                if _checked_level(level, f"The noise std of group {label!r}").ndim:
                    raise InputError(f"The noise std of group {label!r} must be one number.")
        elif std is not None:
            _checked_level(std, "The noise std")

    def __repr__(self) -> str:
        return (
            "GaussianNoise(covariance=...)" if self.std is None else f"GaussianNoise({self.std!r})"
        )


def _checked_level(level: Any, label: str) -> np.ndarray:
    if is_distribution(level):
        block = scalar_block(level, label, CPU)
        if float(block.lower) < 0 and float(block.sample(4000, seed=0).min()) <= 0:
            raise InputError(
                f"{label} must be positive, but its distribution allows other values. Use a "
                "LogNormal, a HalfNormal or a Uniform above zero."
            )
        return np.array(1.0)
    values = as_array(level, label)
    # In an array, NaN may stand beside a missing observation; that is checked with them.
    given = values[~np.isnan(values)] if values.ndim else values
    if not ((given > 0) & np.isfinite(given)).all():
        worst = given.min() if given.min() <= 0 else given.max()
        raise InputError(f"{label} must be positive and finite, not {worst:g}.")
    return values


@dataclass(frozen=True)
class NoiseLayout:
    """The noise of the observations that are not missing.

    Attributes:
        std: The known level of each, and 1 where it is inferred.
        factor: The Cholesky factor of their correlations, if they have any.
        group: 0 where the level is known, else 1 + the index of its prior.
        level_priors: The prior of each inferred level, by its label.
    """

    std: np.ndarray
    factor: np.ndarray | None
    group: np.ndarray
    level_priors: dict[Any, Any]

    @classmethod
    def of(cls, noise: GaussianNoise, present: np.ndarray) -> "NoiseLayout":
        """`present` marks the observations that are not missing."""
        if noise.covariance is not None:
            return cls._correlated(noise.covariance, present)
        std, group, priors = np.ones(len(present)), np.zeros(len(present), dtype=np.int64), {}
        for label, (level, members) in _levels(noise, len(present)).items():
            if is_distribution(level):
                priors[label] = level
                group[members] = len(priors)
            else:
                std[members] = _per_observation(level, len(present))[members]
        check_limit("inferred noise levels", len(priors), MAX_NOISE_GROUPS)
        if len(lacking := np.flatnonzero(np.isnan(std) & present)):
            raise InputError(
                f"The noise std is NaN at index {lacking[0]}, which has an observation."
            )
        return cls(std[present], None, group[present], priors)

    @classmethod
    def _correlated(cls, covariance: Any, present: np.ndarray) -> "NoiseLayout":
        count = len(present)
        check_limit("observations with a full covariance", count, MAX_CORRELATED_OBSERVATIONS)
        matrix = as_array(covariance, "The noise covariance")
        if matrix.shape != (count, count):
            raise InputError(f"The noise covariance must be {(count, count)}, not {matrix.shape}.")
        matrix = matrix[np.ix_(present, present)]
        try:
            if not (matrix.diagonal() > 0).all():
                raise ValueError("a variance is not positive")
            std = np.sqrt(matrix.diagonal())
            correlations = matrix / std / std[:, None]
            if not np.allclose(correlations, correlations.T, rtol=0, atol=1e-5):
                raise ValueError("it differs from its transpose")
            factor = scipy.linalg.cholesky(correlations, lower=True)
        except ValueError as error:
            raise InputError(
                f"The noise covariance must be symmetric and positive definite ({error})."
            ) from error
        return cls(std, factor, np.zeros(len(std), dtype=np.int64), {})

    @property
    def log_constant(self) -> float:
        """The likelihood's normalising constant, without the inferred levels."""
        scales = self.std if self.factor is None else self.std * self.factor.diagonal()
        return float(-np.log(scales).sum() - len(scales) * math.log(2 * math.pi) / 2)

    def whiten(self, differences: np.ndarray) -> np.ndarray:
        """(N, n) rows of outputs less observations, in units of the known noise."""
        scaled = differences / self.std
        if self.factor is None:
            return scaled
        return scipy.linalg.solve_triangular(
            self.factor, scaled.T, lower=True, check_finite=False
        ).T


def _per_observation(level: Any, count: int) -> np.ndarray:
    values = as_array(level, "The noise std").ravel()
    if len(values) not in (1, count):
        raise InputError(
            f"The noise std has {len(values)} values for {count} observations. Give one number, "
            "or one per observation."
        )
    return np.broadcast_to(values, count)


def _levels(noise: GaussianNoise, count: int) -> dict[Any, tuple[Any, np.ndarray]]:
    """Each group's stated level, and which observations are in it."""
    if noise.groups is None:
        return {"noise": (noise.std, np.ones(count, dtype=bool))}
    groups: Any = noise.groups
    labels = groups.reshape(-1).tolist() if hasattr(groups, "reshape") else list(groups)
    if len(labels) != count:
        raise InputError(f"groups has {len(labels)} labels for {count} observations.")
    if unmatched := set(labels) ^ set(noise.std):
        raise InputError(
            f"The labels in groups and the keys of std must match; {min(map(repr, unmatched))} "
            "is in only one of them."
        )
    index = {label: position for position, label in enumerate(noise.std)}
    codes = np.array([index[label] for label in labels])
    return {label: (level, codes == index[label]) for label, level in noise.std.items()}
