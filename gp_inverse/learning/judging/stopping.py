"""When a study may call its posterior converged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from gp_inverse.errors import InputError
from gp_inverse.learning import tuning
from gp_inverse.limits import check_count, check_positive
from gp_inverse.result import Round

FLAT = (
    "the runs have hardly differed, in some parameter or in all, so the search for where the "
    "simulator responds goes on"
)
PLACING_THE_EDGE = "the edge of the failing region is not yet placed"
EXPLORING = "exploration has not yet ruled out another region"


@dataclass(frozen=True, kw_only=True)
class StopRule:
    """A study has converged when `objections` finds nothing against its latest round.

    Attributes:
        tolerance: On the Cauchy-Schwarz divergence between rounds. With 0 a study never stops.
        max_error: On the spread of predicted less true log likelihood over fresh runs. The default
            grows with the number of parameters.
        fresh_runs: How many fresh, successful runs that spread is measured on, at least. Beyond
            30 parameters it may be more.
        validate: False leaves only the change between rounds, which is the paper's rule. That
            change can be small while the posterior is wrong.
    """

    tolerance: float = 0.01
    max_error: float | None = None
    fresh_runs: int = 8
    validate: bool = True

    def __post_init__(self) -> None:
        if self.tolerance != 0:
            check_positive("tolerance", self.tolerance)
        if self.max_error is not None:
            check_positive("max_error", self.max_error)
        check_count("fresh_runs", self.fresh_runs, minimum=3)

    @classmethod
    def of(cls, stop: "StopRule | str") -> "StopRule":
        if isinstance(stop, StopRule):
            return stop
        if stop not in ("validated", "paper"):
            raise InputError(f"stop must be 'validated', 'paper' or a StopRule, not {stop!r}.")
        return cls(validate=stop == "validated")

    def error_limit(self, dim: int) -> float:
        """An error spread over d directions moves each marginal by about 1 / sqrt(d) of it."""
        return self.max_error or 0.2 * math.sqrt(dim + 1)

    def least_fresh_runs(self, dim: int) -> int:
        """In many dimensions the error falls so slowly that a few lucky runs would pass early."""
        return max(self.fresh_runs, tuning.fresh_runs_in_many_dimensions(dim))

    def _allowed_error(self, marginal_share: float, dim: int) -> float:
        """Less than the limit, if the error falls mostly on one marginal."""
        even_share = tuning.LARGEST_MOVE / StopRule().error_limit(dim)
        return self.error_limit(dim) / max(1.0, marginal_share / even_share)

    def _is_unsure(self, latest: Round, dim: int) -> bool:
        """By the surrogate's own account."""
        allowed = self._allowed_error(max(latest.marginal_share, tuning.LEAST_SHARE), dim)
        expects_more = tuning.OVERCONFIDENCE * latest.expected_error > allowed
        return expects_more or not latest.doubt <= self.error_limit(dim)

    def objections(self, history: Sequence[Round], dim: int) -> list[str]:
        """In plain words, the most serious first."""
        latest, found = history[-1], []
        allowed = self._allowed_error(latest.marginal_share, dim)
        if self.validate:
            if latest.flat:
                found.append(FLAT)
            if latest.fresh_runs < self.least_fresh_runs(dim):
                found.append(f"only {latest.fresh_runs} fresh runs have tested the surrogate")
            elif not latest.error <= allowed:
                found.append(_inaccuracy(latest, allowed))
            if self._is_unsure(latest, dim):
                found.append("the surrogate is still unsure in part of the posterior")
            if latest.open_leads:
                found.append(EXPLORING)
            if latest.open_edge:
                found.append(PLACING_THE_EDGE)
            if latest.failures_unclear:
                found.append("it is not yet clear whether the failures are scattered")
            if latest.autocorrelation > tuning.UNMIXED:
                found.append("the sampler's chains did not mix")
        if len(history) < 2:
            found.append("there is no earlier posterior to compare with")
        elif latest.calls - latest.failures == history[-2].calls - history[-2].failures:
            found.append("no run succeeded in the last round")
        elif not latest.change < self.tolerance:
            found.append(f"the posterior changed by {latest.change:.2g} in the last round")
        if self.validate and latest.is_rough and not found:
            found.append("the posterior has only just settled, and was sampled roughly")
        return found


def _inaccuracy(latest: Round, limit: float) -> str:
    size = f"{latest.error:.3g}, above {limit:.2g}"
    if latest.is_smoothed and math.isfinite(latest.error):
        # Averaging cuts a variance as one over the runs.
        more = (latest.calls - latest.failures) * (min(latest.error / limit, 1e6) ** 2 - 1)
        rounded = float(f"{math.ceil(more):.2g}")
        return f"scatter leaves an error of {size}, which takes about {rounded:.0f} more runs"
    if latest.scatter:
        return (
            f"the error on fresh runs is {size}, and twin runs have not shown that all of it is "
            "scatter: it may be roughness, which more runs would resolve"
        )
    return f"the error on fresh runs is {size}"
