"""Runs where the posterior ends only because the surrogate knows too little."""

from collections.abc import Iterator

import torch
from torch import Tensor

from gp_inverse.learning.judging.interface import Objection
from gp_inverse.learning.proposing.interface import Offer, Proposer
from gp_inverse.learning.view import View
from gp_inverse.numerics.randomness import derive_seed, make_generator, uniform
from gp_inverse.runs.records import Purpose


class Reach(Proposer, name="reach"):
    """It compares the reported posterior with that of the hopeful likelihood.

    Where the data end an interval, the two end together. Where only the surrogate's error does,
    the hopeful one goes on. Runs there either close that end or move it outwards, so round by
    round they follow a valley for as far as it goes.
    """

    END = 0.05  # The ends are those of the 90% intervals.
    OPEN_END = 0.05  # of the hopeful posterior, that is unreported and lies beyond one end
    OPEN_REGION, UNKNOWN = 0.1, 3.0  # of it, anywhere, that is so many nats lower in the report
    SHARE = 0.0
    CHOICES = 4

    def offers(self, view: View) -> Iterator[Offer]:
        fit, draws, hoped = view.fit, view.posterior.points, view.posterior.search
        if fit.belief.hopeful is None:
            return
        draws, dim = draws[: len(hoped)], fit.space.dim
        usual = self._gains(view, draws[: view.landscape.DRAWS]).quantile(0.5)
        gains = (self._gains(view, hoped) - usual).masked_fill(~self._counts(view, hoped), 0.0)
        unreported = (1 - (-gains).exp()).clamp(min=0)
        low, high = draws[:, :dim].quantile(draws.new_tensor([self.END, 1 - self.END]), 0)
        are_beyond = torch.cat([hoped[:, :dim] < low, hoped[:, :dim] > high], -1)
        shares = unreported @ are_beyond.double() / len(hoped)
        is_open, is_unknown = shares > self.OPEN_END, gains > self.UNKNOWN
        if not (is_open.any() or is_unknown.double().mean() > self.OPEN_REGION):
            return
        generator = make_generator(derive_seed(fit.seed, "reach"), fit.space.device)
        is_wanted = are_beyond[:, is_open].any(-1) | is_unknown
        points = hoped[is_wanted & (uniform(gains.shape, generator) < unreported)]
        if len(points := fit.worth_another_try(points)):
            objection = _objection(fit.space.parameters.names, shares, int(is_open.sum()))
            yield Offer(points, Purpose.EXPLORATION, self.SHARE, objection, self.CHOICES)

    def _gains(self, view: View, points: Tensor) -> Tensor:
        belief = view.fit.belief
        assert belief.hopeful is not None
        return (belief.hopeful(points) - belief.log_likelihood(points)).nan_to_num(0.0)

    def _counts(self, view: View, points: Tensor) -> Tensor:
        """A failing region's edge is a search of its own."""
        return view.fit.crossing(points) <= 0 if view.fit.is_cut else points[:, 0].isfinite()


def _objection(names: tuple[str, ...], shares: Tensor, open_ends: int) -> Objection:
    """`shares` are those beyond each lower end, and then beyond each upper one."""
    ends = [f"{side} {name!r}" for side in ("the lower end of", "the upper end of") for name in names]
    worst = [ends[i] for i in shares.topk(max(1, min(3, open_ends)))[1].tolist()]
    more = f", and {open_ends - 3} more" * (open_ends > 3)
    return Objection(
        "open_end",
        f"the posterior may go on where no run has been, beyond {' and '.join(worst)}{more}",
    )
