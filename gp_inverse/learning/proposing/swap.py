"""A run again, with two blocks of parameters exchanged. Like terms then give the same outputs."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.fitting.symmetry import SWAP, Symmetry, as_tensor
from gp_inverse.learning.proposing.interface import Offer, Proposer
from gp_inverse.learning.judging.interface import Objection
from gp_inverse.learning.proposing.like_terms import exchanges
from gp_inverse.learning.view import View
from gp_inverse.runs.records import Purpose

UNTRIED = Objection("open_order", "it has not yet been tried whether like terms can change places")


class Swap(Proposer, name=SWAP):
    """It tries the likeliest of the exchanges that would matter, one at a time."""

    SHARE = 0.25
    RUNS = 3  # that find nothing, after which it ends
    MOST_PARAMETERS = 40  # Among more, so few runs would not find the terms.
    DRAWS, LEAST_MASS = 50, 0.005  # of the posterior, and what their images must add to it
    LEAST_WORTH = -4.0  # nats, for an exchange's layout and the surrogate's doubt together
    MOST_DOUBT, DOUBT_PER_NAT = 2.5, 0.05  # Far from the runs, a surrogate is often wrongly sure.

    def offers(self, view: View) -> Iterator[Offer]:
        fit, space = view.fit, view.fit.space
        is_early = fit.fits_poorly and "moving" in view.objections
        if fit.belief.optimistic is None or is_early or not 1 < space.dim <= self.MOST_PARAMETERS:
            return
        fruitful = sum(trial.is_same for trial in fit.trials)
        if sum(run.proposer == self.name for run in view.runs) - fruitful >= self.RUNS:
            return
        if len(x := self._further_proof(fit)) or len(x := self._first_trial(view)):
            points = space.with_levels(x[:1], fit.levels)
            yield Offer(points, Purpose.EXPLORATION, self.SHARE, UNTRIED, spacing=fit.VISITED)

    def _further_proof(self, fit: Fit) -> Tensor:
        """As far as can be from the trial that an exchange has passed."""
        for trial in fit.trials:
            own = [other.is_same for other in fit.trials if other.order == trial.order]
            if all(own) and len(own) < Symmetry.PROOFS and trial.order not in fit.orders:
                features, passed = fit.space.features, fit.space.inputs([trial.original])
                distances = (features(fit.x) - features(passed)).norm(dim=-1)
                x = fit.x[distances.argsort(descending=True, stable=True)]
                if len(images := _new(fit, x[:, list(trial.order)])):
                    return images
        return fit.x[:0]

    def _first_trial(self, view: View) -> Tensor:
        fit, prior = view.fit, view.fit.space.parameters
        known = {*fit.orders, *(trial.order for trial in fit.trials)}
        usual = {
            order: worth
            for order, worth in exchanges(prior.names).items()
            if worth > self.LEAST_WORTH and order not in known
        }
        orders, draws = as_tensor(list(usual), fit.x), view.landscape.known[: self.DRAWS]
        orders = orders[is_whole := (prior.is_whole[orders] == prior.is_whole).all(-1)]
        if not len(orders):
            return fit.x[:0]
        images = fit.space.with_levels(draws[:, orders].flatten(0, 1), view.landscape.levels)

        def gains(function: object) -> Tensor:
            return function(images).view(len(draws), -1) - function(draws)[:, None]  # type: ignore[operator]

        odds = gains(lambda points: prior.log_prob(points[:, : prior.dim]))
        is_unknown = gains(fit.belief.log_likelihood) < -view.landscape.NEGLIGIBLE
        mass = odds.exp().where(is_unknown, 0.0).mean(0)
        doubt = -gains(fit.belief.optimistic).masked_fill(odds == -math.inf, -math.inf).amax(0)
        worth = fit.x.new_tensor(list(usual.values()))[is_whole]
        worth = worth - (self.DOUBT_PER_NAT * doubt).nan_to_num(math.inf).clamp(0, self.MOST_DOUBT)
        worth = worth.masked_fill(~(mass > self.LEAST_MASS), -math.inf)
        for row in worth.argsort(descending=True, stable=True)[: (worth > self.LEAST_WORTH).sum()]:
            if len(found := _new(fit, fit.best_x(len(fit.x)).flip(0)[:, orders[row]])):
                return found
        return fit.x[:0]


def _new(fit: Fit, x: Tensor) -> Tensor:
    """Those of the points that may be run, and that no run is near."""
    x = fit.likely_to_work(x[fit.space.parameters.log_prob(x).isfinite()])
    distances = torch.cdist(fit.space.features(x), fit.space.features(fit.all_x))
    return x[(distances > fit.VISITED).all(-1)]
