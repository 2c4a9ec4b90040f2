"""Runs where the surrogate thinks that another mode is likeliest."""

from collections.abc import Iterator

from gp_inverse.learning.proposing.interface import Offer, Proposer, open_ends
from gp_inverse.learning.view import View
from gp_inverse.runs.records import Purpose


class Prospect(Proposer, name="prospect"):
    """A surrogate underrates what lies far from its runs, so even long odds earn a few. Each run
    that finds nothing raises the odds that the next one needs."""

    LEAST_LOG_ODDS, RISE = -18.0, 1.0  # of the unreported mass, at first and for each run
    OPEN_LOG_ODDS, MOST_RUNS = -3.0, 60  # A twentieth of the posterior is worth so many.
    OWN_SHARE = 0.2  # of the draws, that an experiment must be unsure of to be run
    RUNS, CHOICES = 4, 3  # in a round, and the draws that each is picked from

    def offers(self, view: View) -> Iterator[Offer]:
        fit = view.fit
        if view.objections or view.unreported is None or fit.belief.expected is None:
            return
        if (spent := view.spent_by(self.name)) >= self.MOST_RUNS:
            return
        points, log_odds = view.unreported()
        if not log_odds > min(self.LEAST_LOG_ODDS + self.RISE * spent, self.OPEN_LOG_ODDS):
            return
        # The doubt may be another experiment's.
        gains = fit.belief.expected(points) - fit.belief.log_likelihood(points)
        points = fit.worth_another_try(points[gains > view.landscape.NEGLIGIBLE])
        if len(points) <= self.OWN_SHARE * len(gains):
            return
        objection = open_ends(view, view.beyond_the_ends(points).double().mean(0), 1)
        points = points[: self.RUNS * self.CHOICES]
        picks = fit.belief.select(points, min(self.RUNS, len(points)), fit.x[:0])
        yield Offer(
            points[list(picks)], Purpose.EXPLORATION, 0.0, objection._replace(code="open_region")
        )
