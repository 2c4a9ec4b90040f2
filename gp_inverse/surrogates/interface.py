"""What the learning loop asks of a surrogate.

Throughout, `points` are (n, d + g) float64 in the user's units: the parameters, then the g noise
levels that are inferred (none, for most problems).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from types import MappingProxyType

import torch
from torch import Tensor

LogLikelihood = Callable[[Tensor], Tensor]
Memory = Mapping[str, Tensor]


@dataclass(frozen=True)
class TrainingData:
    """The N successful runs, as float64 tensors on the study's device.

    Attributes:
        x: (N, d), in the user's units.
        log_likelihood: (N,), without the normalising constant, at `noise_levels`.
        upper_bound: No log likelihood exceeds it. It may be infinite.
        features: Maps (n, d) points to well-scaled coordinates: standardised under the prior, and
            logarithmic where the prior is.
        residuals: (N, m) outputs less observations, over the noise level where that is known.
            None for a bare log likelihood.
        noise_group: (m,): 0 where the level is known, else 1 + its index in `noise_levels`.
        noise_levels: (g,): the present estimates of the inferred levels.
    """

    x: Tensor
    log_likelihood: Tensor
    upper_bound: float
    features: Callable[[Tensor], Tensor]
    residuals: Tensor | None
    noise_group: Tensor | None
    noise_levels: Tensor


class Approximation(ABC):
    """A fitted surrogate. Only `log_likelihood` must be written.

    Attributes:
        memory: Plain tensors that the next fit is given, for a warm start. They are stored.
        diagnostics: Numbers for the round's record in `Result.history`.
        generous_log_likelihood: If given, new runs are drawn from its posterior instead.
        cheap_log_likelihood: A rough stand-in to temper on first, if the real one is slow.
        exploration: A log likelihood that is high wherever the simulator might still fit. If
            given, its posterior is searched for other modes before a study converges.
        best_guess: Maps points to (n, k) predicted residuals, with no regard to uncertainty. If
            given too, the other local minima of their squares are tried.
    """

    memory: Memory = MappingProxyType({})
    diagnostics: Mapping[str, float] = MappingProxyType({})
    generous_log_likelihood: LogLikelihood | None = None
    cheap_log_likelihood: LogLikelihood | None = None
    exploration: LogLikelihood | None = None
    best_guess: Callable[[Tensor], Tensor] | None = None

    @abstractmethod
    def log_likelihood(self, points: Tensor) -> Tensor:
        """(n, d + g) -> (n,), on the scale of the training data. It defines the posterior."""

    def doubt(self, points: Tensor) -> Tensor:
        """(n,): how much higher the log likelihood may be. A study converges only once this
        varies little over the points that new runs are drawn from."""
        return points.new_zeros(len(points))

    def select(self, candidates: Tensor, count: int, pending: Tensor) -> Sequence[int]:
        """Which `count` of the shuffled candidate points to run, beside the (m, d) pending ones."""
        return range(count)

    def output_weights(self, x: Tensor) -> Tensor | None:
        """(n, N) weights on the runs' outputs that predict the outputs at (n, d) x, if it can."""
        return None


class Surrogate(ABC):
    """A recipe for fitting. It keeps no state, so one object can serve any number of studies.

    Attributes:
        name: For summaries.
        needs_outputs: True if it cannot work from a bare log likelihood.
        infers_noise: True if its approximations take noise levels among their points.
        explores_throughout: True if a share of every batch explores, and not only the last ones.
    """

    needs_outputs = False
    infers_noise = False
    explores_throughout = False

    @property
    def name(self) -> str:
        return type(self).__name__

    @abstractmethod
    def fit(self, data: TrainingData, memory: Memory, seed: int) -> Approximation:
        """`memory` is the last approximation's, and empty at first. Draw only from `seed`."""

    def default_initial_calls(self, dim: int) -> int:
        return max(10, min(2 * dim, dim + 10))

    def default_batch_size(self, dim: int) -> int:
        return max(5, min(dim, 20))

    def identity(self) -> str:
        """Changes whenever stored memory and history no longer apply."""
        settings = {
            key: value.__qualname__ if isinstance(value, type) else value
            for key, value in sorted(vars(self).items())
            if isinstance(value, type | int | float | str) and not key.startswith("_")
        }
        return f"{type(self).__qualname__}{settings}"


def spread_out(covariance: Tensor, worth: Tensor, count: int, pending: int) -> list[int]:
    """Greedily pick the candidates with the most `worth` left, given the earlier picks.

    `covariance` is the GP's over the pending points and then the candidates. A candidate's worth
    shrinks with its variance, and that depends only on where runs are, not on what they return.
    """
    covariance, before = covariance.clone(), covariance.diagonal().clamp(min=1e-300)
    worth = torch.cat([worth.new_full((pending,), -1.0), worth.clamp(min=0)])
    picks: list[int] = []
    for turn in range(pending + count):
        left = (covariance.diagonal() / before).clamp(1e-9, 1)
        pick = turn if turn < pending else int((worth * left).argmax())
        column = covariance[:, pick].clone()
        # The damping keeps a variance that is only rounding from spoiling the others.
        covariance -= torch.outer(column, column / (column[pick].abs() + 1e-6 * before[pick]))
        worth[pick] = -1.0
        picks.append(pick - pending)
    return picks[pending:]
