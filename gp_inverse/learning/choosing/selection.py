"""The choice of the next points."""

import numpy as np
import torch
from torch import Tensor

from gp_inverse.errors import NumericalError
from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.judging.stopping import EXPLORING, PLACING_THE_EDGE
from gp_inverse.learning.sampling.posterior import polish
from gp_inverse.learning.state import State
from gp_inverse.numerics.randomness import make_generator, permutation
from gp_inverse.runs.records import Purpose


class Chooser:
    """Builds one batch, whose points crowd neither each other nor the (m, d) `unseen` ones.

    `unseen` are the points, pending or finished, that the fit has not been given.
    """

    def __init__(self, state: State, fit: Fit, unseen: Tensor, seed: int) -> None:
        self._state, self._fit = state, fit
        self._generator = make_generator(seed, fit.space.device)
        self._used = {row.tobytes() for row in torch.cat([fit.all_x, unseen]).cpu().numpy()}
        failures = fit.all_x[fit.failed][-tuning.RECENT_FAILURES :]
        self._occupied, self._failures = torch.cat([failures, unseen]), len(failures)
        self._chosen: list[tuple[np.ndarray, Purpose]] = []

    def choose(
        self, indices: range, objections: list[str], explores_throughout: bool
    ) -> list[tuple[np.ndarray, Purpose]]:
        """A point for each of the run indices.

        The index decides the purpose, so the shares that explore, and that probe a failing region's
        edge, are the same in batches of any size. When one of these is all that is left to do, it
        gets the whole batch.
        """
        state, count = self._state, len(indices)
        period = tuning.EXPLORING_PERIOD if state.history[-1].open_leads else tuning.WATCHING_PERIOD
        exploring = explores_throughout * sum(index % period == period - 1 for index in indices)
        probing = sum(index % tuning.PROBING_PERIOD == 1 for index in indices)
        if objections == [EXPLORING]:
            exploring = count
        elif objections and set(objections) <= {EXPLORING, PLACING_THE_EDGE}:
            probing = count - exploring

        self._take(state.blind, count, Purpose.PRIOR)
        self._take(state.twins, count - len(self._chosen), Purpose.TWIN)
        if len(state.restart) and len(self._chosen) < count:
            # What a restart has shown the study's own surrogate is followed up at once.
            leads = torch.cat([self._better_fit(), self._unvisited(state.optima)])
            share = sum(index % tuning.EXPLORING_PERIOD == 0 for index in indices)
            self._take(leads, min(share, count - len(self._chosen)), Purpose.EXPLORATION)
        self._take(state.restart, count - len(self._chosen), Purpose.RESTART)
        if not self._chosen:
            # Most go to the leads, if there are any, and the rest keep the search wide.
            eager = exploring - exploring // 3 if len(state.promising) else exploring
            self._take(self._unvisited(state.optima), eager, Purpose.EXPLORATION)
            self._take(
                self._shuffled(state.promising),
                exploring - len(self._chosen),
                Purpose.EXPLORATION,
                2,
            )
        self._take(
            self._shuffled(state.probes), min(probing, count - len(self._chosen)), Purpose.BOUNDARY
        )
        if explores_throughout and len(self._chosen) < count:
            self._take(self._better_fit(), 1, Purpose.POSTERIOR)
        self._take(state.informative, count - len(self._chosen), Purpose.POSTERIOR)
        self._take(
            self._shuffled(state.search),
            count - len(self._chosen),
            Purpose.POSTERIOR,
            tuning.CHOICES_PER_RUN,
        )
        if len(self._chosen) < count:
            more = polish(self._fit, state.latest.points, 4 * (count + len(self._used))).points
            self._take(more, count - len(self._chosen), Purpose.POSTERIOR)
        if len(self._chosen) < count:
            raise NumericalError(
                "The posterior has collapsed onto points that have already been run."
            )
        return self._chosen

    def _better_fit(self) -> Tensor:
        """The likeliest draw, if it promises to beat the best run. The fit is judged on that run,
        and a mere draw's residuals can look like a poor fit's."""
        fit, points = self._fit, self._state.latest.points[: tuning.KEPT_CANDIDATES]
        points = fit.space.with_levels(points[:, : fit.space.dim], fit.levels)
        heights = fit.approximation.log_likelihood(points)
        is_better = heights.max() > fit.values.max() + tuning.BETTER_FIT
        return self._unvisited(points[heights.argmax()][None]) if is_better else points[:0]

    def _unvisited(self, optima: Tensor) -> Tensor:
        """A local optimum that has been run is used up until the next fit."""
        features, under_way = self._fit.space.features, self._occupied[self._failures :]
        is_taken = torch.cdist(features(optima), features(under_way)) <= tuning.VISITED
        return self._fit.worth_another_try(optima[~is_taken.any(-1)])

    def _shuffled(self, points: Tensor) -> Tensor:
        return points[permutation(len(points), self._generator)]

    def _take(self, candidates: Tensor, count: int, purpose: Purpose, choices: int = 1) -> None:
        """Up to `count`, which the surrogate picks among the first `choices` times as many."""
        dim, wanted = self._fit.space.dim, max(count, min(choices * count, tuning.LARGEST_POOL))
        space = self._fit.space
        if space.problem.constraint is not None:
            candidates = candidates[space.parameters.log_prob(candidates[:, :dim]).isfinite()]
        rows = candidates[:, :dim].cpu().numpy()
        distinct = {row.tobytes(): index for index, row in reversed(list(enumerate(rows)))}
        pool = sorted(index for key, index in distinct.items() if key not in self._used)[:wanted]
        if len(pool) > count:
            picks = self._fit.acquisition.select(candidates[pool], count, self._occupied)
            pool = [pool[pick] for pick in picks]
        self._used.update(rows[index].tobytes() for index in pool)
        self._occupied = torch.cat([self._occupied, candidates[pool, :dim]])
        self._chosen += [(x, purpose) for x in space.problem.layout.full(rows[pool])]
