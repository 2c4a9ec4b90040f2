"""Simulators that scatter about a smooth trend. The reference is the trend's posterior."""

from typing import Any

import numpy as np

from scripts.benchmarks.problems.base import Benchmark, columns, log_normal, measured, near

TIMES, MEDIANS, STD = np.linspace(0.2, 8, 24), [5.0, 0.3, 1.2, 2.0], 0.15


def ringing(x: np.ndarray) -> np.ndarray:
    size, damping, frequency, level = columns(x)
    return level + size * np.exp(-damping * TIMES) * np.sin(frequency * TIMES) / 2


def _disturbed(rng: np.random.Generator, disturb: Any, trend: Any = ringing) -> Benchmark:
    priors, truth = log_normal(MEDIANS, 0.3), near(rng, MEDIANS, 0.2)
    return measured(rng, trend, priors, truth, STD, disturb=disturb)


def _scattered(rng: np.random.Generator, share: float) -> Benchmark:
    return _disturbed(rng, lambda y, _, own: own.normal(y, share * STD))


def scatter_tenth(rng: np.random.Generator) -> Benchmark:
    return _scattered(rng, 0.1)


def scatter_third(rng: np.random.Generator) -> Benchmark:
    return _scattered(rng, 0.3)


def scatter_whole(rng: np.random.Generator) -> Benchmark:
    return _scattered(rng, 1.0)


def jagged(rng: np.random.Generator) -> Benchmark:
    """Deterministic, as with remeshing: a sawtooth far finer than the posterior."""
    teeth = 1e3 * rng.standard_normal((len(MEDIANS), len(TIMES)))
    return _disturbed(rng, lambda y, x, _: y + 1.5 * STD * (x @ teeth % 1 - 0.5))


def two_digits(rng: np.random.Generator) -> Benchmark:
    return _disturbed(rng, lambda y, *_: np.array([float(f"{value:.2g}") for value in y]))


def particles(rng: np.random.Generator) -> Benchmark:
    """Counts of particles, whose scatter grows with the output."""
    return _disturbed(
        rng, lambda y, _, own: own.poisson(300 * y) / 300, lambda x: ringing(x).clip(0)
    )


def ripples(rng: np.random.Generator) -> Benchmark:
    """Not scatter: waves as long as the posterior is wide, which the reference has too."""
    waves, plain = rng.standard_normal((2, len(TIMES))), np.stack([np.sin(TIMES), TIMES / 4])

    def model(x: np.ndarray) -> np.ndarray:
        return x @ plain + 0.5 * STD * np.sin(60 * x @ waves)

    return measured(rng, model, log_normal([1.0, 1.0], 0.5), near(rng, [1.0, 1.0], 0.3), STD)


def estimated_likelihood(rng: np.random.Generator) -> Benchmark:
    """A bare log likelihood with an error of 1, as from a particle filter."""

    def model(x: np.ndarray) -> np.ndarray:
        size, rate = columns(x)
        return size * np.exp(-rate * TIMES)

    priors, truth = log_normal([5.0, 0.3], 0.3), near(rng, [5.0, 0.3], 0.2)
    noisy = {"rejected": -np.inf, "disturb": lambda value, _, own: own.normal(value, 1.0)}
    return measured(rng, model, priors, truth, 2 * STD, **noisy)


PROBLEMS = (
    scatter_tenth,
    scatter_third,
    scatter_whole,
    jagged,
    two_digits,
    particles,
    ripples,
    estimated_likelihood,
)
