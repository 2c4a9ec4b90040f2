"""Cheap models that are wrong in the ways that real ones are. None may mislead a study."""

from collections.abc import Callable

import numpy as np

from scripts.benchmarks.problems.base import (
    Benchmark,
    columns,
    log_normal,
    measured,
    near,
    standard,
)
from scripts.benchmarks.problems.scattered import MEDIANS, STD, TIMES, ringing


def _ringing(rng: np.random.Generator, cheap: Callable) -> Benchmark:
    priors, truth = log_normal(MEDIANS, 0.3), near(rng, MEDIANS, 0.2)
    return measured(rng, ringing, priors, truth, STD, cheap=cheap)


def _mirrored(x: np.ndarray) -> np.ndarray:
    """The data cannot tell the first parameter's sign."""
    a, b, c = columns(x)
    return a**2 * np.cos(TIMES) + b * np.exp(-TIMES / 3) + np.sin(c / 2 + TIMES / 2)


def _two_modes(rng: np.random.Generator, cheap: Callable) -> Benchmark:
    return measured(rng, _mirrored, standard(3), near(rng, [1, 0.5, 0.5], 0.2), 0.1, cheap=cheap)


def cheap_offset(rng: np.random.Generator) -> Benchmark:
    return _ringing(rng, lambda x: ringing(x) + 1 + np.cos(TIMES))


def cheap_scaled(rng: np.random.Generator) -> Benchmark:
    return _ringing(rng, lambda x: 0.6 * ringing(x))


def cheap_late(rng: np.random.Generator) -> Benchmark:
    return _ringing(rng, lambda x: np.interp(TIMES - 0.3, TIMES, ringing(x)))


def cheap_noisy(rng: np.random.Generator) -> Benchmark:
    return _ringing(rng, lambda x, seed: np.random.default_rng(seed).normal(ringing(x), STD))


def cheap_one_mode(rng: np.random.Generator) -> Benchmark:
    """It is exact on one side, and a few noise levels off on the other."""
    return _two_modes(rng, lambda x: _mirrored(x) + 0.3 * min(x[0], 0) * np.sin(2 * TIMES))


def cheap_failing(rng: np.random.Generator) -> Benchmark:
    """One mode lies in the half where it fails."""
    return _two_modes(rng, lambda x: 1.05 * _mirrored(x) if x[0] > 0 else np.nan)


PROBLEMS = (cheap_offset, cheap_scaled, cheap_late, cheap_noisy, cheap_one_mode, cheap_failing)
