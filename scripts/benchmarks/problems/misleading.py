"""Set-ups that invite a wrong answer under "converged", or a wasted budget."""

import math

import numpy as np
from torch.distributions import LogNormal, Normal, Uniform, VonMises

from scripts.benchmarks.problems.base import (
    Benchmark,
    columns,
    log_normal,
    measured,
    near,
)

TIMES = np.linspace(0, 5, 12)


def _decay(x: np.ndarray) -> np.ndarray:
    amount, rate = columns(x)
    return amount * np.exp(-rate * TIMES)


def late_onset(rng: np.random.Generator) -> Benchmark:
    """Nothing happens within the record in 92% of the prior, and the noise is inferred."""

    def model(x: np.ndarray) -> np.ndarray:
        slope, onset = columns(x)
        return slope * np.logaddexp(0, 8 * (TIMES - onset)) / 8

    priors, level = [LogNormal(0.0, 1.0), Uniform(0.0, 60.0)], LogNormal(-1.0, 1.5)
    return measured(rng, model, priors, near(rng, [2, 3], 0.1), 0.1, noise=level)


def threshold(rng: np.random.Generator) -> Benchmark:
    """A baseline always responds, but the yield stress only in the lowest 4% of its prior."""
    load = np.linspace(0, 4, 20)

    def model(x: np.ndarray) -> np.ndarray:
        compliance, hardening, limit = columns(x)
        return compliance * load + hardening * np.maximum(0, load - limit) ** 2

    priors = [LogNormal(0.0, 0.5), LogNormal(0.0, 0.5), Uniform(0.0, 100.0)]
    return measured(rng, model, priors, near(rng, [1, 1, 2], 0.15), 0.1, noise=LogNormal(-1.0, 1.5))


def penalty(rng: np.random.Generator) -> Benchmark:
    """A bare log likelihood that is -1e100 in a region that cuts the posterior."""
    truth = near(rng, [4, 0.6], 0.1)

    def model(x: np.ndarray) -> np.ndarray:
        return np.where(x[..., 1:] < truth[1] + 0.01, _decay(x), np.nan)

    return measured(rng, model, log_normal([3, 0.4], 1.0), truth, 0.05, rejected=-1e100)


def mostly_rejected(rng: np.random.Generator) -> Benchmark:
    """A bare log likelihood that is -inf in about 97% of the prior."""
    truth = near(rng, [4, 0.6], 0.1)

    def model(x: np.ndarray) -> np.ndarray:
        is_close = np.abs(_decay(x) - _decay(truth)).max(-1, keepdims=True) < 0.7
        return np.where(is_close, _decay(x), np.nan)

    return measured(rng, model, log_normal([3, 0.4], 1.0), truth, 0.05, rejected=-math.inf)


def many_decades(rng: np.random.Generator) -> Benchmark:
    """A bare log likelihood of growth, which reaches -1e25."""

    def model(x: np.ndarray) -> np.ndarray:
        size, rate, offset = columns(x)
        return size * np.exp(rate * np.arange(15.0)) + offset

    priors = [Uniform(0.0, 10.0), Uniform(0.0, 2.0), Normal(0.0, 2.0)]
    return measured(rng, model, priors, near(rng, [2, 0.3, 1], 0.1), 1.0, rejected=-math.inf)


def near_duplicates(rng: np.random.Generator) -> Benchmark:
    """A bare log likelihood with earlier runs, each of which is there again in float32."""
    benchmark = measured(
        rng, _decay, log_normal([3, 0.4], 1.0), near(rng, [4, 0.6], 0.1), 0.05, rejected=-math.inf
    )
    x = np.array([near(rng, [3, 0.4], 1.0) for _ in range(8)])
    values = np.array([benchmark.simulate(point, 0) for point in x])
    benchmark.earlier_runs = tuple(np.concatenate([a, a.astype(np.float32)]) for a in (x, values))
    return benchmark


def wide_box(rng: np.random.Generator) -> Benchmark:
    """Twenty parameters, each a thousand times narrower than its uniform prior."""
    return measured(rng, np.array, [Uniform(-5.0, 5.0)] * 20, rng.uniform(-3, 3, 20), 0.01)


def phase(rng: np.random.Generator) -> Benchmark:
    """An angle under a von Mises prior, whose posterior wraps around."""

    def model(x: np.ndarray) -> np.ndarray:
        amplitude, angle = columns(x)
        return amplitude * np.cos(TIMES + angle)

    priors = [LogNormal(0.0, 0.5), VonMises(0.0, 0.2)]
    return measured(rng, model, priors, [near(rng, [1], 0.2)[0], math.pi], 0.3)


def hidden_sign(rng: np.random.Generator) -> Benchmark:
    """Linear in five sixths of the prior. A lesser mode lies beyond a kink, in the rest."""

    def model(x: np.ndarray) -> np.ndarray:
        amount, drift = columns(x)
        return np.hypot(amount, 0.1) * np.exp(-0.4 * TIMES) + drift * TIMES / 5

    priors = [Normal(1.0, 1.0), Normal(0.0, 1.0)]
    return measured(rng, model, priors, near(rng, [0.7, 0.6], 0.1), 0.02)


PROBLEMS = (
    late_onset,
    threshold,
    penalty,
    mostly_rejected,
    many_decades,
    near_duplicates,
    wide_box,
    phase,
    hidden_sign,
)
