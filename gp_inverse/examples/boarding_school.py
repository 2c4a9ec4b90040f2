"""Influenza in an English boarding school, from the British Medical Journal of 4 March 1978."""

import numpy as np
import scipy.stats
from scipy.integrate import odeint

from gp_inverse.noise.base import NoiseModel
from gp_inverse.noise.families import NegativeBinomialNoise
from gp_inverse.problem.inverse_problem import InverseProblem

BOYS = 763
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]


def boys_in_bed(x: np.ndarray) -> np.ndarray:
    """On each of 14 days, by the SIR equations, from one case on the day before."""
    infection, recovery = x

    def change(state: np.ndarray, _: float) -> list[float]:
        # The state is the share still susceptible and the log of the number infected.
        return [-infection * state[0] * np.exp(state[1]) / BOYS, infection * state[0] - recovery]

    days = np.arange(len(IN_BED) + 1)
    return np.exp(odeint(change, [1 - 1 / BOYS, 0.0], days, rtol=1e-10, atol=1e-12)[1:, 1])


def influenza(noise: NoiseModel | None) -> InverseProblem:
    prior = {
        "infection": scipy.stats.truncnorm(-2, np.inf, loc=2, scale=1),
        "recovery": scipy.stats.truncnorm(-0.8, np.inf, loc=0.4, scale=0.5),
    }
    noise = noise or NegativeBinomialNoise(scipy.stats.expon(scale=0.2))
    return InverseProblem(boys_in_bed, prior, IN_BED, noise)
