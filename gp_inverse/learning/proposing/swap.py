"""A run again, with two blocks of parameters exchanged. Like terms then give the same outputs."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.fitting.symmetry import SWAP, Symmetry, as_tensor, proven
from gp_inverse.learning.judging.interface import Objection
from gp_inverse.learning.proposing.cover import Cover
from gp_inverse.learning.proposing.interface import Offer, Proposer
from gp_inverse.learning.proposing.like_terms import exchanges, goes_with, unlikeness
from gp_inverse.learning.view import View
from gp_inverse.runs.records import Purpose

UNTRIED = Objection("open_order", "it has not yet been tried whether like terms can change places")


class Swap(Proposer, name=SWAP):
    """It tries the likeliest of the exchanges that would matter, one at a time."""

    SHARE = 0.25
    LEAST_WORTH, RISE = -4.0, 0.8  # nats that an exchange needs, and for each that has failed
    CROWDING = 0.7  # times the log of the number of likely exchanges
    MOST_PARAMETERS = 40  # Among more, so few runs would not find the terms.
    DRAWS, LEAST_MASS = 50, 0.005  # of the posterior, and what their images must add to it
    MOST_DOUBT, DOUBT_PER_NAT = 2.0, 0.03  # Far from the runs, a surrogate is often wrongly sure.

    def offers(self, view: View) -> Iterator[Offer]:
        fit, space = view.fit, view.fit.space
        is_early = fit.fits_poorly and "moving" in view.objections
        if fit.belief.optimistic is None or is_early or not 1 < space.dim <= self.MOST_PARAMETERS:
            return
        failed = view.spent_by(self.name)
        failed -= sum(trial.order in fit.orders for trial in fit.trials)
        if (least := self.LEAST_WORTH + self.RISE * failed) >= 0:
            return
        if len(x := self._further_proof(fit)) or len(x := self._first_trial(view, least)):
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

    def _first_trial(self, view: View, least: float) -> Tensor:
        fit, prior = view.fit, view.fit.space.parameters
        tried, found = {*fit.orders, *(trial.order for trial in fit.trials)}, proven(fit.trials)
        usual = {
            order: worth
            for order, worth in exchanges(prior.names).items()
            if worth > least and order not in tried and all(goes_with(order, k) for k in found)
        }
        orders = as_tensor(list(usual), fit.x)
        worth = fit.x.new_tensor(list(usual.values())) - unlikeness(prior, orders)
        # Among priors that are all alike, as a field's are, no one exchange is likely.
        worth = worth - self.CROWDING * worth.logsumexp(0).clamp(min=0)
        orders, worth = orders[worth > least], worth[worth > least]
        if len(orders):
            worth = worth - self._doubts(view, orders)
        for row in worth.argsort(descending=True, stable=True)[: (worth > least).sum()]:
            if len(images := _new(fit, fit.best_x(len(fit.x)).flip(0)[:, orders[row]])):
                return images
        return fit.x[:0]

    def _doubts(self, view: View, orders: Tensor) -> Tensor:
        """(n,) nats, which are infinite where an exchange would add nothing to the posterior."""
        fit, land = view.fit, view.landscape
        assert fit.belief.optimistic is not None
        draws = land.known[: self.DRAWS]
        images = fit.space.with_levels(draws[:, orders].flatten(0, 1), land.levels)
        odds, falls, hopes = (
            function(images).view(len(draws), -1) - function(draws)[:, None]
            for function in (
                fit.space.joint.log_prob,
                fit.belief.log_likelihood,
                fit.belief.optimistic,
            )
        )
        mass = odds.exp().where(falls < -land.NEGLIGIBLE, 0.0).mean(0)
        doubts = -self.DOUBT_PER_NAT * hopes.masked_fill(odds == -math.inf, -math.inf).amax(0)
        doubts = doubts.nan_to_num(math.inf).clamp(0, self.MOST_DOUBT)
        # The runs of a linear simulator leave no doubt anywhere.
        unsure = fit.belief.uncertainty(images).view(len(draws), -1)
        is_open = (unsure > Cover.KNOWN_EVERYWHERE * falls.abs()).double().mean(0) > 0.1
        return doubts.where(is_open & (mass > self.LEAST_MASS), math.inf)


def _new(fit: Fit, x: Tensor) -> Tensor:
    """Those of the points that may be run, and that no run is near."""
    x = fit.likely_to_work(x[fit.space.parameters.log_prob(x).isfinite()])
    distances = torch.cdist(fit.space.features(x), fit.space.features(fit.all_x))
    return x[(distances > fit.VISITED).all(-1)]
