"""An epidemic by Gillespie's algorithm: every infection and recovery is a random event."""

from functools import partial

import numpy as np
import torch
from torch.distributions import LogNormal

from gp_inverse.limits import check_count
from gp_inverse.noise.gaussian import GaussianNoise
from gp_inverse.problem.inverse_problem import InverseProblem

PEOPLE, FIRST_CASES, DAYS = 1000, 30, 16
TRUE_RATES, NOISE = np.array([0.9, 0.3]), 20.0


def ill_each_day(x: np.ndarray, seed: int, repeats: int = 1) -> np.ndarray:
    """The mean over `repeats` outbreaks, which advance together by one event at a time."""
    (infection, recovery), rng = x, np.random.default_rng(seed)
    susceptible, ill = np.full(repeats, PEOPLE - FIRST_CASES), np.full(repeats, FIRST_CASES)
    time, changes = np.zeros(repeats), np.zeros(DAYS + 1)
    while len(ill):
        spreading = infection * susceptible / PEOPLE
        time = time + rng.exponential(size=len(ill)) / (ill * (spreading + recovery))
        is_infection = rng.random(len(ill)) * (spreading + recovery) < spreading
        step = 2 * is_infection - 1
        changes += np.bincount(np.minimum(time, DAYS).astype(int), step, DAYS + 1)
        susceptible, ill = susceptible - is_infection, ill + step
        goes_on = (ill > 0) & (time < DAYS)
        susceptible, ill, time = susceptible[goes_on], ill[goes_on], time[goes_on]
    return FIRST_CASES + changes[:DAYS].cumsum() / repeats


def outbreak(repeats: int) -> InverseProblem:
    simulator = partial(ill_each_day, repeats=check_count("repeats", repeats))
    observed = np.random.default_rng(0).normal(ill_each_day(TRUE_RATES, 0, repeats=500), NOISE)
    medians = {"infection": 0.7, "recovery": 0.25}
    prior = {
        name: LogNormal(torch.tensor(median, dtype=torch.float64, device="cpu").log(), 0.4)
        for name, median in medians.items()
    }
    return InverseProblem(simulator, prior, observed, GaussianNoise(NOISE))
