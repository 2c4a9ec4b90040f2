"""Smooth simulators with Gaussian noise, in many shapes."""

import math
from typing import Any

import numpy as np
from torch.distributions import LogNormal, Normal, StudentT, Uniform

from scripts.benchmarks.problems.base import (
    Benchmark,
    LinearBenchmark,
    columns,
    log_normal,
    measured,
    near,
    standard,
)


def narrow_linear(rng: np.random.Generator, noise: Any = 1e-4) -> Benchmark:
    """A posterior 10,000 times narrower than its prior."""
    matrix = rng.standard_normal((8, 25)) / 5
    observed = rng.standard_normal(8) @ matrix + 1e-4 * rng.standard_normal(25)
    return LinearBenchmark(lambda x: x @ matrix, standard(8), observed, noise)


def narrow_unknown_noise(rng: np.random.Generator) -> Benchmark:
    return narrow_linear(rng, noise=LogNormal(math.log(1e-2), 3.0))


def narrow_nonlinear(rng: np.random.Generator) -> Benchmark:
    matrix = rng.standard_normal((5, 20)) / 2

    def model(x: np.ndarray) -> np.ndarray:
        return np.tanh(x @ matrix / 2) + 0.1 * np.exp(x @ matrix[::-1] / 2)

    return measured(rng, model, standard(5), rng.standard_normal(5), 1e-4)


def curved(rng: np.random.Generator) -> Benchmark:
    """Two coupled bananas."""

    def model(x: np.ndarray) -> np.ndarray:
        a, b, c, d = columns(x)
        return np.concatenate([b - a**2, d + c * np.tanh(a) - 0.5 * c**2, 0.1 * a, 0.1 * c], -1)

    return measured(rng, model, standard(4), 0.6 * rng.standard_normal(4), 0.1)


def blow_up(rng: np.random.Generator) -> Benchmark:
    """Growth whose outputs are a million times too large in a sixth of the prior."""
    t = np.linspace(0, 10, 25)

    def model(x: np.ndarray) -> np.ndarray:
        size, rate, drift, offset = columns(x)
        return size * np.exp(rate * t) + drift * t + offset

    priors = [LogNormal(0.0, 1.0), Normal(0.5, 1.2), Normal(0.0, 1.0), Normal(0.0, 3.0)]
    return measured(rng, model, priors, near(rng, [1, 0.3, 0.5, 2], 0.2), 0.2)


def heavy_tails(rng: np.random.Generator) -> Benchmark:
    """Saturating responses under Student-t priors: the data bound one side only."""
    dose = np.linspace(0.1, 2, 10)

    def model(x: np.ndarray) -> np.ndarray:
        gain, steepness, offset = columns(x)
        return gain * np.tanh(np.logaddexp(0, steepness) * dose) + offset

    return measured(rng, model, [StudentT(4.0, 1.0, 1.5)] * 3, near(rng, [2, 3, 0.5], 0.2), 0.25)


def on_the_edge(rng: np.random.Generator) -> Benchmark:
    """Uniform priors, with one true value on an edge and one just inside."""
    t = np.linspace(0, 3, 15)

    def model(x: np.ndarray) -> np.ndarray:
        height, decay, floor = columns(x)
        return height * np.exp(-decay * t) + floor * np.sqrt(t)

    priors = [Uniform(0.0, 2.0), Uniform(0.0, 3.0), Uniform(0.0, 1.0)]
    return measured(rng, model, priors, [1.98, rng.uniform(0.5, 2), 0.0], 0.03, is_sound=False)


def one_parameter(rng: np.random.Generator) -> Benchmark:
    """An activation energy in joules per molecule."""
    temperature = np.linspace(300, 400, 6)

    def model(x: np.ndarray) -> np.ndarray:
        return 1e8 * np.exp(-x / (1.380649e-23 * temperature))

    return measured(rng, model, [Uniform(5e-20, 1.5e-19)], near(rng, [9e-20], 0.05), 0.2)


def one_observation(rng: np.random.Generator) -> Benchmark:
    """A stiffness that depends on two parameters, in SI units: the posterior is a curve."""

    def model(x: np.ndarray) -> np.ndarray:
        modulus, thickness = columns(x)
        return modulus * thickness**3 + 2e4 * thickness

    priors = [Normal(2e11, 4e10), Uniform(5e-4, 2e-3)]
    return measured(rng, model, priors, near(rng, [2e11, 1.2e-3], 0.1), 15.0)


def underdetermined(rng: np.random.Generator) -> Benchmark:
    """Three observations of eight parameters, the last of which has no effect."""
    matrix = rng.standard_normal((7, 3)) / 2.5

    def model(x: np.ndarray) -> np.ndarray:
        mixed = x[..., :7] @ matrix
        return np.sinh(mixed) + 0.3 * np.sin(mixed[..., ::-1])

    return measured(rng, model, standard(8), rng.standard_normal(8), 0.1)


def wrong_model(rng: np.random.Generator) -> Benchmark:
    """The data hold an oscillation that the model lacks."""
    t = np.linspace(0, 4, 40)

    def model(x: np.ndarray) -> np.ndarray:
        height, decay, floor = columns(x)
        return height * np.exp(-decay * t) + floor

    benchmark = measured(rng, model, log_normal([1, 1, 1], 0.7), near(rng, [2, 1, 0.5], 0.2), 0.02)
    benchmark.observed += 0.2 * np.sin(5 * t)
    benchmark.is_sound = False
    return benchmark


def swapped_rates(rng: np.random.Generator) -> Benchmark:
    """Absorption and elimination can trade places: two modes of unequal weight."""
    t = np.geomspace(0.1, 12, 14)

    def model(x: np.ndarray) -> np.ndarray:
        absorption, elimination, volume = columns(x)
        difference = np.exp(-elimination * t) - np.exp(-absorption * t)
        return 10 * absorption * difference / (volume * (absorption - elimination))

    priors = log_normal([0.7, 0.55, 1.2], 1.0)
    return measured(rng, model, priors, near(rng, [1.3, 0.3, 2.2], 0.15), 0.08)


def mirrored_source(rng: np.random.Generator) -> Benchmark:
    """Sensors on a line cannot tell which side of it a source is on."""
    sensors = np.linspace(-2, 2, 12)

    def model(x: np.ndarray) -> np.ndarray:
        along, across, strength, background = columns(x)
        return strength / np.sqrt((sensors - along) ** 2 + across**2 + 0.2) + background

    priors = [Normal(0.0, 1.0), Normal(0.15, 1.0), LogNormal(0.0, 0.6), Normal(0.0, 0.5)]
    return measured(rng, model, priors, near(rng, [0.5, 1.1, 1.5, 0.2], 0.2), 0.015)


def resonance(rng: np.random.Generator) -> Benchmark:
    """A frequency response with a sharp peak: huge outputs wherever a pole meets a sensor."""
    w = np.linspace(0.3, 3, 30)

    def model(x: np.ndarray) -> np.ndarray:
        mass, damping, stiffness, gain, lead, floor = columns(x)
        size = np.hypot(stiffness - mass * w**2, damping * w)
        return gain * np.hypot(1, lead * w) / size + floor

    medians = [1, 0.4, 2, 2, 0.5, 0.3]
    return measured(rng, model, log_normal(medians, 0.5), near(rng, medians, 0.3), 0.08)


def epidemic(rng: np.random.Generator) -> Benchmark:
    """An SIR model whose noise level is inferred."""

    def model(x: np.ndarray) -> np.ndarray:
        infection, recovery, seed, reported = np.moveaxis(x, -1, 0)
        susceptible, infected, counts = np.ones_like(seed), seed, []
        for _ in range(40):
            new = susceptible * -np.expm1(-infection * infected)
            susceptible, infected = susceptible - new, infected * np.exp(-recovery) + new
            counts.append(reported * infected)
        return np.stack(counts[::2], -1)

    medians = [0.6, 0.2, 0.005, 100]
    level = LogNormal(math.log(3), 1.0)
    return measured(rng, model, log_normal(medians, 0.5), near(rng, medians, 0.2), 1.0, noise=level)


def layered_wall(rng: np.random.Generator) -> Benchmark:
    """Sixteen modes of a conductivity profile, from temperatures under a heat source."""
    depth = (np.arange(48) + 0.5) / 48
    orders = np.arange(16)[:, None]
    modes = np.cos(np.pi * orders * depth) / (1 + orders / 2)

    def model(x: np.ndarray) -> np.ndarray:
        resistance = np.exp(-x @ modes)
        turning = (resistance * depth).sum(-1, keepdims=True) / resistance.sum(-1, keepdims=True)
        return np.cumsum(resistance * (turning - depth), -1)[..., :-1] / 6

    return measured(rng, model, standard(16), 0.8 * rng.standard_normal(16), 0.02)


def failing_solver(rng: np.random.Generator) -> Benchmark:
    """A tilted failing region cuts the posterior, and 15% of all runs fail at random."""
    t = np.linspace(0, 2, 12)
    truth = 0.5 * rng.standard_normal(3)

    def model(x: np.ndarray) -> np.ndarray:
        a, b, c = columns(x)
        stable = (a - truth[0]) + 0.7 * (c - truth[2]) < 0.02
        return np.where(stable, a * np.cos(2 * t) + np.exp(0.5 * b) * t + np.sin(c + t), np.nan)

    return measured(rng, model, standard(3), truth, 0.1, scattered_failures=0.15)


PROBLEMS = (
    narrow_linear,
    narrow_unknown_noise,
    narrow_nonlinear,
    curved,
    blow_up,
    heavy_tails,
    on_the_edge,
    one_parameter,
    one_observation,
    underdetermined,
    wrong_model,
    swapped_rates,
    mirrored_source,
    resonance,
    epidemic,
    layered_wall,
    failing_solver,
)
