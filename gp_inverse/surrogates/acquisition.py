"""How a fitted surrogate steers the choice of the next runs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from gp_inverse.limits import check_fraction

LogLikelihood = Callable[[Tensor], Tensor]
LogQuantile = Callable[[Tensor, float], Tensor]

_HOPEFUL_QUANTILE = 0.9
_OPTIMISTIC_QUANTILE = 1 - 1e-12  # seven standard deviations: models err most far from their runs


def _no_uncertainty(points: Tensor) -> Tensor:
    return points.new_zeros(points.shape[:-1])


def _in_order(candidates: Tensor, count: int, pending: Tensor) -> Sequence[int]:
    return range(count)


@dataclass(frozen=True, kw_only=True)
class Acquisition:
    """How a fitted surrogate steers the choice of runs. `from_quantiles` makes one for any model
    that knows its uncertainty.

    With nothing given, runs are draws of the posterior, and nothing searches for other modes.
    The first eight are functions of (n, d + g) points.

    Attributes:
        search: The log likelihood whose posterior new runs are drawn from.
        uncertainty: How much higher the log likelihood may be. A study converges only once this
            varies little over that posterior.
        hopeful: A log likelihood that the true one exceeds about one time in ten. A study converges
            only once its posterior ends where the reported one does. By default it is the log
            likelihood plus `uncertainty`, and at most `optimistic`.
        expected: The log of the likelihood's mean, over the surrogate's error. Other modes are
            sought where it is high, and the log likelihood is not.
        optimistic: A log likelihood that is high wherever the simulator might still fit. Such
            places are explored before a study converges.
        residuals: The (n, k) predicted residuals. Other local minima of their squares are tried.
        stand_in: A rough log likelihood to temper on first, if the real one is slow.
        error_covariance: (n, n): of the log likelihood's error between the points. With it, a
            study converges only once that error moves no marginal much.
        warm_start: Draws near the posterior, if sampling from the prior on would cost too much.
            Later rounds then start from the round before.
        select: (shuffled candidates, count, (m, d) pending points) -> which candidates to run.
        needs_wide_runs: Whether `optimistic` rules places out only once runs span the prior.
        knows_its_error: Whether `error_covariance` has the right size, and not only the right
            shape. A study then converges only once that size is small too.
    """

    search: LogLikelihood | None = None
    uncertainty: LogLikelihood = _no_uncertainty
    hopeful: LogLikelihood | None = None
    expected: LogLikelihood | None = None
    optimistic: LogLikelihood | None = None
    residuals: Callable[[Tensor], Tensor] | None = None
    stand_in: LogLikelihood | None = None
    error_covariance: Callable[[Tensor], Tensor] | None = None
    warm_start: Tensor | None = None
    select: Callable[[Tensor, int, Tensor], Sequence[int]] = _in_order
    needs_wide_runs: bool = False
    knows_its_error: bool = False

    @classmethod
    def from_quantiles(cls, log_quantile: LogQuantile, q: float = 0.9) -> "Acquisition":
        """Make one from `log_quantile(points, q)`, the q-quantile of a model's log likelihood."""
        return cls(
            search=partial(_at, log_quantile, check_fraction("q", q)),
            uncertainty=partial(_above_median, log_quantile, q),
            hopeful=partial(_at, log_quantile, _HOPEFUL_QUANTILE),
            optimistic=partial(_at, log_quantile, _OPTIMISTIC_QUANTILE),
        )


def _at(log_quantile: LogQuantile, q: float, points: Tensor) -> Tensor:
    return log_quantile(points, q)


def _above_median(log_quantile: LogQuantile, q: float, points: Tensor) -> Tensor:
    return log_quantile(points, q) - log_quantile(points, 0.5)


def spread_out(covariance: Tensor, worth: Tensor, count: int, pending: int) -> list[int]:
    """Greedily pick the candidates with the most `worth` left, given the earlier picks.

    `covariance` is the GP's over the pending points and then the candidates. A candidate's worth
    shrinks with its variance, and that depends only on where runs are, not on what they return.
    """
    covariance, before = covariance.clone(), covariance.diagonal().clamp(min=1e-300)
    worth = torch.cat([worth.new_full((pending,), -1.0), worth.nan_to_num(0.0).clamp(min=0)])
    picks: list[int] = []
    for turn in range(pending + count):
        # Where the variance is all rounding, the updates can overflow.
        left = (covariance.diagonal() / before).nan_to_num(0.0).clamp(1e-9, 1)
        pick = turn if turn < pending else int((worth * left).argmax())
        column = covariance[:, pick].clone()
        # The damping keeps a variance that is only rounding from spoiling the others.
        covariance -= torch.outer(column, column / (column[pick].abs() + 1e-6 * before[pick]))
        worth[pick] = -1.0
        picks.append(pick - pending)
    return picks[pending:]
