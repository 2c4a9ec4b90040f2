"""One round: test the last fit on the new runs, fit again, sample, and measure what changed."""

import math
import time
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from gp_inverse.learning.boundary import examine_boundary
from gp_inverse.learning.exploration import Survey, survey
from gp_inverse.learning.fit import Fit
from gp_inverse.learning.posterior import default_settings, sample_posterior
from gp_inverse.learning.space import Space
from gp_inverse.learning.state import Snapshot, State
from gp_inverse.learning.stopping import StopRule
from gp_inverse.numerics.divergence import cs_divergence
from gp_inverse.numerics.randomness import derive_seed
from gp_inverse.result import Round
from gp_inverse.runs.records import Purpose, Run
from gp_inverse.smc.sampler import SMCSettings
from gp_inverse.surrogates.interface import Memory, Surrogate

# In units of the stop rule's error limit: where fine sampling starts, and a posterior is borne out.
_CLOSE = 3.0
_SURPRISE = 5.0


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
        usable = space.within_prior(runs)
        if last is None:
            history, memory, confirmed = [], {}, None
            levels = space.levels_of(space.joint.reference_draws)
            checks = levels.new_empty(0, 3)
        else:
            history, memory = last[0].history, last[0].memory
            levels = space.levels_of(last[0].latest.points)
            checks, confirmed = self._test(*last, usable, levels)
        number = len(history) + 1
        fit = self._fit(number, usable, memory, levels)
        errors = self._recent_errors(checks, number)
        typical = float(errors[-4:].abs().median()) if len(errors) else math.inf
        settled = bool(history) and history[-1].change < max(0.04, 3 * self.rule.tolerance)
        fine = settled or typical < _CLOSE * self.rule.error_limit(space.dim)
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
            error=_spread(errors),
            fresh_runs=len(errors),
            doubt=_spread(fit.approximation.doubt(posterior.search[:500])),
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
            leads=found.leads,
            gaps=found.gaps,
            restart=found.restart,
            probes=boundary.probes,
            checks=checks,
        )
        return state, fit

    def _fit(self, number: int, runs: Sequence[Run], memory: Memory, levels: Tensor) -> Fit:
        seed = derive_seed(self.seed, "round", number)
        return Fit(self.space, self.surrogate, runs, memory, levels, seed)

    def _test(
        self, state: State, fit: Fit, runs: Sequence[Run], levels: Tensor
    ) -> tuple[Tensor, Snapshot | None]:
        """The checks with the new runs added, and the posterior that now stands confirmed."""
        space, seen, number = self.space, set(state.latest.runs), state.latest.number + 1
        fresh = [run for run in runs if run.index not in seen and space.succeeded(run)]
        if not fresh:
            return state.checks, state.confirmed
        data = space.training_data(fresh, levels)
        true = data.log_likelihood
        predicted = fit.approximation.log_likelihood(space.with_levels(data.x, levels))
        rows = torch.stack([torch.full_like(true, number), predicted, true], 1)
        drawn = space.tensor([run.purpose == Purpose.POSTERIOR for run in fresh]).bool()
        checks = torch.cat([state.checks, rows[drawn]])

        best = space.training_data([fit.successes[int(fit.log_posterior.argmax())]], levels)
        height = best.log_likelihood + space.parameters.log_prob(best.x)
        rivals = true + space.parameters.log_prob(data.x) > height - space.dim - _SURPRISE
        if (rivals & (true > predicted + _SURPRISE)).any():
            return checks, None
        newest = (checks[:, 1] - checks[:, 2])[-max(3, int(drawn.sum())) :]
        borne_out = len(newest) >= 3 and _spread(newest) < _CLOSE * self.rule.error_limit(space.dim)
        return checks, state.latest if borne_out and drawn.any() else state.confirmed

    def _recent_errors(self, checks: Tensor, number: int) -> Tensor:
        """Predicted less true: all of this round's, and earlier ones to make up the count."""
        window = checks[-max(self.rule.fresh_runs, int((checks[:, 0] == number).sum())) :]
        return window[:, 1] - window[:, 2]


def _spread(errors: Tensor) -> float:
    return float(errors.std()) if len(errors) > 1 else math.nan
