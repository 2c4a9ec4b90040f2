"""An emulator's prediction of linear functions of the outputs, however many there are."""

from collections.abc import Sequence

import torch
from torch import Tensor

from gp_inverse.emulator import tuning
from gp_inverse.emulator.model import Emulator
from gp_inverse.gp.covariance import Covariance

_STEP = 1e-3  # for central differences, in standardised features


class Projection:
    """Blocks of linear functions of the outputs, given by their (N, k) values at the runs.

    Each block is rotated to the directions that the GP predicts independently of each other.
    A rotation keeps lengths, so a block's squared length is that of its directions plus `outside`.
    This is a snapshot: later changes to the emulator do not reach it.

    Attributes:
        bases: Each block's directions, as rows.
        offsets: (directions,): their values at the reference run.
        scales: (directions,): the variance of each, relative to the GP's own.
        members: (directions, blocks): 1 where a direction belongs to a block.
        outside: (blocks,): the squared length of the part that no run has changed.
    """

    def __init__(self, emulator: Emulator, blocks: Sequence[Tensor]) -> None:
        emulator = emulator.snapshot()
        self.input_map, self._kernel = emulator.input_map, emulator.covar_module
        self.runs, self._reference = len(emulator.x), int(emulator.reference)
        self._gp = emulator.conditioned()
        changes, offsets, scales, outside, self.bases = zip(*map(self._directions, blocks))
        self._gp.weights = self._gp.solve(torch.cat(changes, -1))
        self.offsets, self.scales = torch.cat(offsets), torch.cat(scales)
        self.members = torch.block_diag(*(torch.ones_like(part)[:, None] for part in scales))
        self.outside = torch.stack(outside)

    def predict(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Each direction's mean (n, directions), and the GP's own variance (n, 1)."""
        changes, variance = self._gp.predict(inputs)
        return changes + self.offsets, variance[:, None]

    def covariance(self, inputs: Tensor) -> Tensor:
        """The GP's own, between the points: (n, n)."""
        explained = self._gp.whitened_cross(inputs)
        return Covariance(self._kernel, inputs).matrix() - explained @ explained.T

    def run_weights(self, inputs: Tensor) -> Tensor:
        """(n, N) weights on the runs' values that give the prediction."""
        weights = self._gp.solve(self._cross(inputs).T).T
        weights[:, self._reference] += 1 - weights.sum(-1)
        return weights

    def slopes(self, inputs: Tensor, axes: Tensor) -> Tensor:
        """At one point's inputs, along each of the (d, k) axes: (d, directions)."""
        ends = self._cross(torch.cat([inputs + _STEP * axes, inputs - _STEP * axes]))
        return (ends[: len(axes)] - ends[len(axes) :]) @ self._gp.weights / (2 * _STEP)

    def _cross(self, inputs: Tensor) -> Tensor:
        return self._gp.covariance.cross_and_diagonal(inputs)[0]

    def _directions(self, values: Tensor) -> tuple[Tensor, ...]:
        """In a block's own basis: the runs' changes from the reference run, that run's values,
        the variances, the squared length outside the basis, and the basis."""
        centre = values[self._reference]
        changes = values - centre
        _, sizes, basis = torch.linalg.svd(self._gp.whiten(changes), full_matrices=False)
        scales = sizes.square() / max(1, self.runs - 1)
        reach = self._gp.covariance.cross_and_diagonal(self._gp.covariance.train_x)[1].max()
        keep = max(1, int((scales * reach > tuning.NEGLIGIBLE_CHANGE**2).sum()))
        offsets = basis[:keep] @ centre
        outside = (centre - offsets @ basis[:keep]).square().sum()
        return changes @ basis[:keep].T, offsets, scales[:keep], outside, basis[:keep]
