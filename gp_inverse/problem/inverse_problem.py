"""The statement of an inverse problem."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.stats

from gp_inverse.errors import InputError
from gp_inverse.limits import MAX_OBSERVATIONS, check_limit
from gp_inverse.numerics.arrays import as_array
from gp_inverse.prior.prior import Prior
from gp_inverse.problem.noise import GaussianNoise, NoiseLayout

# Squares of residuals beyond this, and the squares of those, would overflow.
LARGEST_RESIDUAL = 1e50


class InverseProblem:
    """observations = simulator(parameters) + noise, with a prior on the parameters.

    Args:
        simulator: Takes one 1-D float64 NumPy array in the prior's order, and returns as many
            values as there are observations. A `torch.nn.Module` or a `BatchedSimulator` takes a
            (batch, d) tensor instead. May be None for an `ActiveLearner`.
        prior: A torch, Pyro or SciPy distribution of shape (d,) or (), a dict of name to scalar
            distribution (torch, Pyro or SciPy), or draws, such as an earlier study's `Result`.
        observations: Any shape, read in row order. NaN marks a missing one.
        noise: A `GaussianNoise`.
    """

    observations: Any
    noise: GaussianNoise | None
    noise_layout: NoiseLayout | None
    observation_shape: tuple[int, ...] = ()

    def __init__(
        self, simulator: Callable | None, prior: Any, observations: Any, noise: GaussianNoise
    ) -> None:
        if not isinstance(noise, GaussianNoise):
            raise InputError(
                f"noise must be a GaussianNoise, such as GaussianNoise(0.1), not {noise!r}."
            )
        self.observations, self.noise = observations, noise
        observed = as_array(observations, "The observations")
        self.observed, self.observation_shape = observed.ravel(), observed.shape
        self.output_size = len(self.observed)
        check_limit("observations", self.output_size, MAX_OBSERVATIONS)
        self._state(simulator, prior)
        self._present = ~np.isnan(self.observed)
        if np.isinf(self.observed).any():
            raise InputError("An observation is infinite. Mark a missing one with NaN.")
        if not self._present.any():
            raise InputError("There are no observations: the array is empty or all NaN.")
        self.noise_layout = NoiseLayout.of(noise, self._present)
        # The paper's estimate: the misfit of the true parameters is below this 5% of the time.
        known = not self.noise_layout.level_priors
        self.upper_bound = -0.5 * scipy.stats.chi2.ppf(0.05, self._present.sum()) if known else 0.0

    @classmethod
    def from_log_likelihood(
        cls, fn: Callable | None, prior: Any, upper_bound: float | None = None
    ) -> "InverseProblem":
        """A problem with any likelihood. `fn` takes the parameters and returns a float, or -inf.

        `upper_bound` is a value that `fn` cannot exceed. With None nothing is truncated.
        """
        problem = cls.__new__(cls)
        if upper_bound is not None and not float(upper_bound) > -math.inf:
            raise InputError(f"upper_bound must be a number or None, not {upper_bound!r}.")
        problem.observations = problem.noise = problem.noise_layout = None
        problem.observed, problem.output_size = np.empty(0), 1
        problem._state(fn, prior)
        problem._present = np.ones(1, dtype=bool)
        problem.upper_bound = math.inf if upper_bound is None else float(upper_bound)
        return problem

    def _state(self, simulator: Callable | None, prior: Any) -> None:
        if simulator is not None and not callable(simulator):
            raise InputError(f"The simulator must be callable, not a {type(simulator).__name__}.")
        self.simulator, self.prior = simulator, prior
        self.names = list(Prior.of(prior).names)
        # Outside simulators check themselves against the problem now, before any run is spent.
        if hasattr(type(simulator), "bind_problem"):
            simulator.bind_problem(self.names, self.output_size)  # type: ignore[union-attr]

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def has_outputs(self) -> bool:
        """False for a bare log likelihood."""
        return self.noise_layout is not None

    @property
    def level_priors(self) -> dict[Any, Any]:
        """The prior of each noise level that is inferred."""
        return {} if self.noise_layout is None else self.noise_layout.level_priors

    def is_usable(self, outputs: np.ndarray) -> bool:
        """Whether a run's outputs are finite wherever there is an observation."""
        return bool(np.isfinite(outputs[self._present]).all())

    def residuals(self, outputs: np.ndarray) -> np.ndarray:
        """(N, output_size) -> (N, observations not missing), in units of the known noise."""
        assert self.noise_layout is not None
        with np.errstate(over="ignore", invalid="ignore"):
            differences = outputs[:, self._present] - self.observed[self._present]
            residuals = self.noise_layout.whiten(differences)
        np.nan_to_num(residuals, copy=False, nan=LARGEST_RESIDUAL)
        return residuals.clip(-LARGEST_RESIDUAL, LARGEST_RESIDUAL, out=residuals)

    def noise_std(self, levels: np.ndarray) -> np.ndarray:
        """Each observation's noise level, given the inferred ones. NaN where it is missing."""
        std = np.full(len(self.observed), np.nan)
        if (layout := self.noise_layout) is not None:
            std[self._present] = layout.std * np.append(1.0, levels)[layout.group]
        return std

    def rules_out(self, outputs: np.ndarray | None) -> bool:
        """Whether they are a bare log likelihood's -inf."""
        return not self.has_outputs and outputs is not None and bool(outputs[0] == -math.inf)

    def is_length_mismatch(self, error: str) -> bool:
        return re.sub(r"\d+", "0", error, count=1) == self.length_mismatch(0)

    def length_mismatch(self, length: int) -> str:
        if not self.has_outputs:
            return f"The log likelihood must return one number, but it returned {length} values."
        return (
            f"The simulator returned {length} values, but there are {self.output_size} "
            "observations. Return one value per observation, in the same order."
        )
