"""The benchmark problems. Each seed draws its own true parameters and noise.

Every model takes a batch, so a reference posterior can be sampled on the true likelihood.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.distributions import LogNormal, Normal, StudentT, Uniform

import gp_inverse as gi

Model = Callable[[np.ndarray], np.ndarray]


@dataclass
class Benchmark:
    """`model` maps (..., d) to (..., observations), and gives NaN where the simulator fails."""

    model: Model
    priors: list[Any]
    observed: np.ndarray
    noise: Any
    scattered_failures: float = 0.0

    def simulate(self, x: np.ndarray) -> np.ndarray:
        if np.random.default_rng(x.view(np.uint64)).random() < self.scattered_failures:
            raise RuntimeError("the node went down")
        with np.errstate(all="ignore"):
            return self.model(x)

    def problem(self) -> gi.InverseProblem:
        prior = {f"x{index}": prior for index, prior in enumerate(self.priors)}
        return gi.InverseProblem(self.simulate, prior, self.observed, gi.GaussianNoise(self.noise))

    def reference(self) -> tuple[torch.Tensor, float]:
        """Draws and log evidence, by a long SMC run on the true model."""
        dim, inferred = len(self.priors), not isinstance(self.noise, float)

        def log_likelihood(points: torch.Tensor) -> torch.Tensor:
            with np.errstate(all="ignore"):
                misfit = ((self.model(points[:, :dim].numpy()) - self.observed) ** 2).sum(-1)
            std = points[:, dim] if inferred else points.new_tensor(self.noise)
            constant = len(self.observed) * (std * math.sqrt(2 * math.pi)).log()
            return -0.5 * torch.from_numpy(misfit) / std**2 - constant

        priors = [*self.priors, self.noise] if inferred else self.priors
        found = gi.sample_smc(
            log_likelihood,
            {str(index): prior for index, prior in enumerate(priors)},
            seed=1,
            num_samples=20_000,
            settings=gi.SMCSettings(chains=3000, steps=9),
        )
        return found.samples, found.log_evidence


def _measured(
    rng: np.random.Generator, model: Model, priors: list, truth: Any, std: float, **more: Any
) -> Benchmark:
    exact = model(np.asarray(truth, dtype=float))
    observed = exact + std * rng.standard_normal(exact.shape)
    return Benchmark(model, priors, observed, **{"noise": std, **more})


def _columns(x: np.ndarray) -> np.ndarray:
    return np.moveaxis(x, -1, 0)[..., None]


def _near(rng: np.random.Generator, medians: list[float], spread: float) -> np.ndarray:
    return np.array(medians) * np.exp(spread * rng.standard_normal(len(medians)))


def _log_normal(medians: list[float], sigma: float) -> list[LogNormal]:
    return [LogNormal(math.log(median), sigma) for median in medians]


def _standard(dim: int) -> list[Normal]:
    return [Normal(0.0, 1.0)] * dim


@dataclass
class LinearBenchmark(Benchmark):
    """A linear model under a standard normal prior: given the noise level, all is closed form."""

    def reference(self) -> tuple[torch.Tensor, float]:
        rng, dim, count = np.random.default_rng(1), len(self.priors), 20_000
        left, gains, right = np.linalg.svd(self.model(np.eye(dim)).T)
        data = left.T @ self.observed
        inferred = not isinstance(self.noise, float)
        logs = np.linspace(-20, 5, 25_001) if inferred else np.log([self.noise])
        variances = np.exp(2 * logs)[:, None] + np.pad(gains**2, (0, len(data) - dim))
        log_mass = -0.5 * (data**2 / variances + np.log(2 * np.pi * variances)).sum(-1)
        if inferred:
            log_mass += self.noise.log_prob(torch.from_numpy(np.exp(logs))).numpy() + logs
            log_mass += np.log(logs[1] - logs[0])
        log_evidence = float(np.logaddexp.reduce(log_mass))
        std = np.exp(rng.choice(logs, (count, 1), p=np.exp(log_mass - log_evidence)))
        total = std**2 + gains**2
        draws = gains * data[:dim] / total + std / np.sqrt(total) * rng.standard_normal(
            (count, dim)
        )
        return torch.from_numpy(np.hstack([draws @ right, std][: 1 + inferred])), log_evidence


def narrow_linear(rng: np.random.Generator, noise: Any = 1e-4) -> Benchmark:
    """A posterior 10,000 times narrower than its prior."""
    matrix = rng.standard_normal((8, 25)) / 5
    observed = rng.standard_normal(8) @ matrix + 1e-4 * rng.standard_normal(25)
    return LinearBenchmark(lambda x: x @ matrix, _standard(8), observed, noise)


def narrow_unknown_noise(rng: np.random.Generator) -> Benchmark:
    return narrow_linear(rng, noise=LogNormal(math.log(1e-2), 3.0))


def narrow_nonlinear(rng: np.random.Generator) -> Benchmark:
    matrix = rng.standard_normal((5, 20)) / 2

    def model(x: np.ndarray) -> np.ndarray:
        return np.tanh(x @ matrix / 2) + 0.1 * np.exp(x @ matrix[::-1] / 2)

    return _measured(rng, model, _standard(5), rng.standard_normal(5), 1e-4)


def curved(rng: np.random.Generator) -> Benchmark:
    """Two coupled bananas."""

    def model(x: np.ndarray) -> np.ndarray:
        a, b, c, d = _columns(x)
        return np.concatenate([b - a**2, d + c * np.tanh(a) - 0.5 * c**2, 0.1 * a, 0.1 * c], -1)

    return _measured(rng, model, _standard(4), 0.6 * rng.standard_normal(4), 0.1)


def blow_up(rng: np.random.Generator) -> Benchmark:
    """Growth whose outputs are a million times too large in a sixth of the prior."""
    t = np.linspace(0, 10, 25)

    def model(x: np.ndarray) -> np.ndarray:
        size, rate, drift, offset = _columns(x)
        return size * np.exp(rate * t) + drift * t + offset

    priors = [LogNormal(0.0, 1.0), Normal(0.5, 1.2), Normal(0.0, 1.0), Normal(0.0, 3.0)]
    return _measured(rng, model, priors, _near(rng, [1, 0.3, 0.5, 2], 0.2), 0.2)


def heavy_tails(rng: np.random.Generator) -> Benchmark:
    """Saturating responses under Student-t priors: the data bound one side only."""
    dose = np.linspace(0.1, 2, 10)

    def model(x: np.ndarray) -> np.ndarray:
        gain, steepness, offset = _columns(x)
        return gain * np.tanh(np.logaddexp(0, steepness) * dose) + offset

    return _measured(rng, model, [StudentT(4.0, 1.0, 1.5)] * 3, _near(rng, [2, 3, 0.5], 0.2), 0.25)


def on_the_edge(rng: np.random.Generator) -> Benchmark:
    """Uniform priors, with one true value on an edge and one just inside."""
    t = np.linspace(0, 3, 15)

    def model(x: np.ndarray) -> np.ndarray:
        height, decay, floor = _columns(x)
        return height * np.exp(-decay * t) + floor * np.sqrt(t)

    priors = [Uniform(0.0, 2.0), Uniform(0.0, 3.0), Uniform(0.0, 1.0)]
    return _measured(rng, model, priors, [1.98, rng.uniform(0.5, 2), 0.0], 0.03)


def one_parameter(rng: np.random.Generator) -> Benchmark:
    """An activation energy in joules per molecule."""
    temperature = np.linspace(300, 400, 6)

    def model(x: np.ndarray) -> np.ndarray:
        return 1e8 * np.exp(-x / (1.380649e-23 * temperature))

    return _measured(rng, model, [Uniform(5e-20, 1.5e-19)], _near(rng, [9e-20], 0.05), 0.2)


def one_observation(rng: np.random.Generator) -> Benchmark:
    """A stiffness that depends on two parameters, in SI units: the posterior is a curve."""

    def model(x: np.ndarray) -> np.ndarray:
        modulus, thickness = _columns(x)
        return modulus * thickness**3 + 2e4 * thickness

    priors = [Normal(2e11, 4e10), Uniform(5e-4, 2e-3)]
    return _measured(rng, model, priors, _near(rng, [2e11, 1.2e-3], 0.1), 15.0)


def underdetermined(rng: np.random.Generator) -> Benchmark:
    """Three observations of eight parameters, the last of which has no effect."""
    matrix = rng.standard_normal((7, 3)) / 2.5

    def model(x: np.ndarray) -> np.ndarray:
        mixed = x[..., :7] @ matrix
        return np.sinh(mixed) + 0.3 * np.sin(mixed[..., ::-1])

    return _measured(rng, model, _standard(8), rng.standard_normal(8), 0.1)


def wrong_model(rng: np.random.Generator) -> Benchmark:
    """The data hold an oscillation that the model lacks."""
    t = np.linspace(0, 4, 40)

    def model(x: np.ndarray) -> np.ndarray:
        height, decay, floor = _columns(x)
        return height * np.exp(-decay * t) + floor

    benchmark = _measured(
        rng, model, _log_normal([1, 1, 1], 0.7), _near(rng, [2, 1, 0.5], 0.2), 0.02
    )
    benchmark.observed += 0.2 * np.sin(5 * t)
    return benchmark


def swapped_rates(rng: np.random.Generator) -> Benchmark:
    """Absorption and elimination can trade places: two modes of unequal weight."""
    t = np.geomspace(0.1, 12, 14)

    def model(x: np.ndarray) -> np.ndarray:
        absorption, elimination, volume = _columns(x)
        difference = np.exp(-elimination * t) - np.exp(-absorption * t)
        return 10 * absorption * difference / (volume * (absorption - elimination))

    priors = _log_normal([0.7, 0.55, 1.2], 1.0)
    return _measured(rng, model, priors, _near(rng, [1.3, 0.3, 2.2], 0.15), 0.08)


def mirrored_source(rng: np.random.Generator) -> Benchmark:
    """Sensors on a line cannot tell which side of it a source is on."""
    sensors = np.linspace(-2, 2, 12)

    def model(x: np.ndarray) -> np.ndarray:
        along, across, strength, background = _columns(x)
        return strength / np.sqrt((sensors - along) ** 2 + across**2 + 0.2) + background

    priors = [Normal(0.0, 1.0), Normal(0.15, 1.0), LogNormal(0.0, 0.6), Normal(0.0, 0.5)]
    return _measured(rng, model, priors, _near(rng, [0.5, 1.1, 1.5, 0.2], 0.2), 0.015)


def resonance(rng: np.random.Generator) -> Benchmark:
    """A frequency response with a sharp peak: huge outputs wherever a pole meets a sensor."""
    w = np.linspace(0.3, 3, 30)

    def model(x: np.ndarray) -> np.ndarray:
        mass, damping, stiffness, gain, lead, floor = _columns(x)
        size = np.hypot(stiffness - mass * w**2, damping * w)
        return gain * np.hypot(1, lead * w) / size + floor

    medians = [1, 0.4, 2, 2, 0.5, 0.3]
    return _measured(rng, model, _log_normal(medians, 0.5), _near(rng, medians, 0.3), 0.08)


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
    return _measured(
        rng, model, _log_normal(medians, 0.5), _near(rng, medians, 0.2), 1.0, noise=level
    )


def layered_wall(rng: np.random.Generator) -> Benchmark:
    """Sixteen modes of a conductivity profile, from temperatures under a heat source."""
    depth = (np.arange(48) + 0.5) / 48
    orders = np.arange(16)[:, None]
    modes = np.cos(np.pi * orders * depth) / (1 + orders / 2)

    def model(x: np.ndarray) -> np.ndarray:
        resistance = np.exp(-x @ modes)
        turning = (resistance * depth).sum(-1, keepdims=True) / resistance.sum(-1, keepdims=True)
        return np.cumsum(resistance * (turning - depth), -1)[..., :-1] / 6

    return _measured(rng, model, _standard(16), 0.8 * rng.standard_normal(16), 0.02)


def failing_solver(rng: np.random.Generator) -> Benchmark:
    """A tilted failing region cuts the posterior, and 15% of all runs fail at random."""
    t = np.linspace(0, 2, 12)
    truth = 0.5 * rng.standard_normal(3)

    def model(x: np.ndarray) -> np.ndarray:
        a, b, c = _columns(x)
        stable = (a - truth[0]) + 0.7 * (c - truth[2]) < 0.02
        return np.where(stable, a * np.cos(2 * t) + np.exp(0.5 * b) * t + np.sin(c + t), np.nan)

    return _measured(rng, model, _standard(3), truth, 0.1, scattered_failures=0.15)


PROBLEMS: dict[str, Callable[[np.random.Generator], Benchmark]] = {
    build.__name__: build
    for build in (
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
}
