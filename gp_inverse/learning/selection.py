"""The choice of the next points."""

import numpy as np
import torch
from torch import Tensor

from gp_inverse.errors import NumericalError
from gp_inverse.learning.fit import Fit
from gp_inverse.learning.posterior import polish
from gp_inverse.learning.state import State
from gp_inverse.learning.stopping import UNDECIDED_SHARE
from gp_inverse.numerics.randomness import make_generator, permutation
from gp_inverse.runs.records import Purpose

_EXPLORE_EVERY = 4
_LARGEST_POOL = 800
_RECENT_FAILURES = 100


def exploring_turns(first_index: int, count: int, is_open: bool) -> int:
    """Every fourth index explores, in batches of any size. Every twelfth, once that is done."""
    period = _EXPLORE_EVERY * (1 if is_open else 3)
    return (first_index + count) // period - first_index // period


class Chooser:
    """Builds one batch, whose points crowd neither each other nor the (m, d) `unseen` ones.

    `unseen` are the points, pending or finished, that the fit has not been given.
    """

    def __init__(self, state: State, fit: Fit, unseen: Tensor, seed: int) -> None:
        self._state, self._fit = state, fit
        self._generator = make_generator(seed, fit.space.device)
        self._used = {row.tobytes() for row in torch.cat([fit.all_x, unseen]).cpu().numpy()}
        self._occupied = torch.cat([fit.all_x[fit.failed][-_RECENT_FAILURES:], unseen])
        self._chosen: list[tuple[np.ndarray, Purpose]] = []

    def choose(
        self, count: int, first_index: int, exploring: int
    ) -> list[tuple[np.ndarray, Purpose]]:
        """`count` points, of which up to `exploring` explore."""
        state, fit = self._state, self._fit
        turns = range(first_index, first_index + count)
        self._take(state.restart, count, Purpose.RESTART, 1)
        if not self._chosen:
            # Half follow leads, where there are any, and the rest keep the search wide.
            eager = (
                (exploring + first_index // _EXPLORE_EVERY % 2) // 2
                if len(state.gaps)
                else exploring
            )
            self._take(self._unvisited(state.leads), eager, Purpose.EXPLORATION, 1)
            self._take(
                self._shuffled(state.gaps), exploring - len(self._chosen), Purpose.EXPLORATION, 2
            )
        wants_edge = state.history[-1].undecided_share > UNDECIDED_SHARE
        if wants_edge and len(self._chosen) < count and any(t % _EXPLORE_EVERY == 1 for t in turns):
            self._take(self._middle_of_the_edge(), 1, Purpose.BOUNDARY, 4)
        self._take(self._shuffled(state.search), count - len(self._chosen), Purpose.POSTERIOR, 4)
        if len(self._chosen) < count:
            more = polish(fit, state.latest.points, 4 * (count + len(self._used)))
            self._take(more, count - len(self._chosen), Purpose.POSTERIOR, 1)
        if len(self._chosen) < count:
            raise NumericalError(
                "The posterior has collapsed onto points that have already been run."
            )
        return self._chosen

    def _unvisited(self, leads: Tensor) -> Tensor:
        """A lead that has been run is used up until the next fit."""
        if not len(self._occupied):
            return leads
        features = self._fit.space.features
        return leads[torch.cdist(features(leads), features(self._occupied)).amin(-1) > 0.05]

    def _middle_of_the_edge(self) -> Tensor:
        """Runs that halve the mass between a failing region's last success and first failure."""
        crossing = self._fit.crossing(self._state.search)
        band, depth = self._state.search[crossing > 0], crossing[crossing > 0]
        return band[(depth - depth.median()).abs().argsort(stable=True)]

    def _shuffled(self, points: Tensor) -> Tensor:
        return points[permutation(len(points), self._generator)]

    def _take(self, candidates: Tensor, count: int, purpose: Purpose, choices: int) -> None:
        """Up to `count`, which the surrogate picks among the first `choices` times as many."""
        dim, wanted = self._fit.space.dim, max(count, min(choices * count, _LARGEST_POOL))
        rows = candidates[:, :dim].cpu().numpy()
        distinct = {row.tobytes(): index for index, row in reversed(list(enumerate(rows)))}
        pool = sorted(index for key, index in distinct.items() if key not in self._used)[:wanted]
        if len(pool) > count:
            picks = self._fit.approximation.select(candidates[pool], count, self._occupied)
            pool = [pool[pick] for pick in picks]
        self._used.update(rows[index].tobytes() for index in pool)
        self._occupied = torch.cat([self._occupied, candidates[pool, :dim]])
        self._chosen += [(rows[index], purpose) for index in pool]
