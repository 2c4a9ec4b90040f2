"""The examples with real measurements. A seed changes only the study.

The study runs the example as it ships. The reference and least squares get the same equations from
an integrator that takes a batch.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.stats
import torch

import gp_inverse as gi
from gp_inverse.examples.boarding_school import BOYS
from scripts.benchmarks.problems.base import Benchmark, Model

STEPS_PER_UNIT = 10


@dataclass(kw_only=True)
class Example(Benchmark):
    shipped: gi.InverseProblem

    @classmethod
    def of(cls, shipped: gi.InverseProblem, model: Model, noise: object) -> "Example":
        return cls(model, list(shipped.prior.values()), shipped.observed, noise, shipped=shipped)

    def problem(self) -> gi.InverseProblem:
        return self.shipped


class Counts(Example):
    """`noise` is the prior of a negative binomial's overdispersion."""

    def log_likelihood(self, points: torch.Tensor) -> torch.Tensor:
        means, size = self.model(points[:, :-1].numpy()), 1 / points[:, -1:].numpy()
        terms = scipy.stats.nbinom.logpmf(self.observed, size, size / (size + means))
        return torch.from_numpy(terms.sum(-1))

    def noise_std(self, reference: np.ndarray) -> np.ndarray:
        means = self.model(np.median(reference[:, :-1], 0))
        return np.sqrt(means + np.median(reference[:, -1]) * means**2)


def runge_kutta(slope: Callable[..., list], start: list, units: int) -> np.ndarray:
    """(states, ..., 1 + units): the state at each whole time."""
    state, step = np.array(np.broadcast_arrays(*start)), 1 / STEPS_PER_UNIT
    states = [state]
    for _ in range(units * STEPS_PER_UNIT):
        a = np.array(slope(*state))
        b = np.array(slope(*(state + step / 2 * a)))
        c = np.array(slope(*(state + step / 2 * b)))
        state = state + step / 6 * (a + 2 * b + 2 * c + slope(*(state + step * c)))
        states.append(state)
    return np.stack(states[::STEPS_PER_UNIT], -1)


def lynx_hare(_: np.random.Generator) -> Benchmark:
    def model(x: np.ndarray) -> np.ndarray:
        birth, predation, death, growth, *start = np.moveaxis(x, -1, 0)

        def slope(hare: np.ndarray, lynx: np.ndarray) -> list:
            return [birth - predation * np.exp(lynx), growth * np.exp(hare) - death]

        with np.errstate(all="ignore"):
            return np.concatenate(runge_kutta(slope, list(np.log(start)), 20), -1)

    shipped = gi.examples.lynx_hare()
    return Example.of(shipped, model, float(shipped.noise.std))


def influenza(_: np.random.Generator) -> Benchmark:
    def model(x: np.ndarray) -> np.ndarray:
        infection, recovery = np.moveaxis(x, -1, 0)

        def slope(share: np.ndarray, log_ill: np.ndarray) -> list:
            return [-infection * share * np.exp(log_ill) / BOYS, infection * share - recovery]

        return np.exp(runge_kutta(slope, [1 - 1 / BOYS, 0 * infection], 14)[1][..., 1:])

    shipped = gi.examples.influenza()
    return Counts.of(shipped, model, *shipped.level_priors.values())


PROBLEMS = (lynx_hare, influenza)
