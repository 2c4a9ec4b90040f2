"""One round: test the last fit on the new runs, fit again, sample, and measure what changed."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from gp_inverse.learning import tuning
from gp_inverse.learning.choosing.boundary import examine_boundary
from gp_inverse.learning.choosing.exploration import Survey, survey
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.fitting.space import Space
from gp_inverse.learning.judging.stopping import StopRule
from gp_inverse.learning.judging.validation import check_fresh_runs, recent_errors, spread
from gp_inverse.learning.sampling.posterior import default_settings, sample_posterior
from gp_inverse.learning.state import Snapshot, State
from gp_inverse.numerics.divergence import cs_divergence
from gp_inverse.numerics.randomness import derive_seed
from gp_inverse.result import Round
from gp_inverse.runs.records import Run
from gp_inverse.smc.sampler import SMCSettings
from gp_inverse.surrogates.interface import Memory, Surrogate


@dataclass(frozen=True)
class Rounds:
    """Makes rounds, and keeps nothing between them."""

    space: Space
    surrogate: Surrogate
    rule: StopRule
    smc: SMCSettings | None
    seed: int

    def refit(self, snapshot: Snapshot, runs: Sequence[Run]) -> Fit:
        """The fit that `snapshot` came from."""
        seen = set(snapshot.runs)
        usable = self.space.within_prior([run for run in runs if run.index in seen])
        return self._fit(snapshot.number, usable, snapshot.memory, snapshot.levels)

    def advance(self, last: tuple[State, Fit] | None, runs: Sequence[Run]) -> tuple[State, Fit]:
        started, space = time.perf_counter(), self.space
        usable, limit = space.within_prior(runs), self.rule.error_limit(space.dim)
        if last is None:
            history, memory, confirmed = [], {}, None
            levels = space.levels_of(space.joint.reference_draws)
            checks = levels.new_empty(0, 3)
        else:
            history, memory = last[0].history, last[0].memory
            levels = space.levels_of(last[0].latest.points)
            checks, confirmed = check_fresh_runs(*last, usable, levels, limit)
        number = len(history) + 1
        fit = self._fit(number, usable, memory, levels)
        errors = recent_errors(checks, number, self.rule.fresh_runs)
        typical = float(errors[-4:].abs().median()) if len(errors) else math.inf
        settled = bool(history) and history[-1].change < max(
            tuning.SETTLED_CHANGE, 3 * self.rule.tolerance
        )
        fine = settled or typical < tuning.CLOSE * limit
        fine = fine and not (last and len(last[0].restart))
        settings = self.smc or default_settings(space.joint.dim, fine)
        posterior = sample_posterior(fit, settings, refine=fine and self.smc is None)
        found = Survey.empty(posterior.points, is_open=True)
        if self.surrogate.explores_throughout or (fine and self.rule.validate):
            found = survey(fit, self.surrogate, posterior.points, runs)
        boundary = examine_boundary(fit, posterior.points, posterior.search, usable)
        record = Round(
            number=number,
            calls=sum(run.counts_as_call for run in runs),
            failures=int(fit.failed.sum()),
            change=cs_divergence(posterior.points, last[0].latest.points) if last else math.nan,
            error=spread(errors),
            fresh_runs=len(errors),
            doubt=spread(fit.acquisition.uncertainty(posterior.search[:500])),
            open_leads=found.is_open,
            open_edge=len(boundary.probes) > 0,
            failures_unclear=boundary.failures_unclear,
            autocorrelation=posterior.autocorrelation,
            log_evidence=posterior.log_evidence + space.log_constant,
            seconds=time.perf_counter() - started,
            diagnostics={name: float(v) for name, v in fit.approximation.diagnostics.items()},
        )
        latest = Snapshot(number, [run.index for run in runs], memory, levels, posterior.points)
        state = State(
            history=[*history, record],
            latest=latest,
            confirmed=confirmed,
            memory=dict(fit.approximation.memory),
            search=posterior.search,
            optima=found.optima,
            promising=found.promising,
            restart=found.restart,
            probes=boundary.probes,
            checks=checks,
        )
        return state, fit

    def _fit(self, number: int, runs: Sequence[Run], memory: Memory, levels: Tensor) -> Fit:
        seed = derive_seed(self.seed, "round", number)
        return Fit(self.space, self.surrogate, runs, memory, levels, seed)
