"""The scatter of the residuals, as the emulator has learnt it."""

import torch
from torch import Tensor

from gp_inverse.emulator.model import Emulator
from gp_inverse.emulator.projection import SmoothedProjection
from gp_inverse.surrogates.residual.likelihood import EmulatedLikelihood
from gp_inverse.surrogates.scatter import Scatter, Trend


class ResidualScatter(Scatter):
    """To second order the log likelihood is -|r|^2 / 2, so its slope along a direction is -r."""

    def __init__(self, emulator: Emulator, likelihood: EmulatedLikelihood) -> None:
        projection = likelihood.projection
        assert isinstance(projection, SmoothedProjection)
        self._emulator, self._likelihood, self._projection = emulator, likelihood, projection
        self.variances = projection.smoother.scatter * likelihood.squared_lengths

    def of_a_run(self, points: Tensor) -> tuple[Tensor, Tensor]:
        means, uncertainty = self._projection.predict(self._likelihood.inputs(points))
        growth = self._emulator.relative_scatter(
            self.smoothed_outputs(points[:, : self._likelihood.dim])
        )
        weights = self._likelihood.weights(points)
        scatter = self._projection.smoother.scatter * growth[:, None] * weights
        total = scatter + uncertainty * self._projection.scales * weights
        return -scatter.sum(-1) / 2, (total * (means.square() * weights + total / 2)).sum(-1).sqrt()

    def shares_of_error(self, points: Tensor) -> Tensor:
        means, uncertainty = self._projection.predict(self._likelihood.inputs(points))
        return (means.square() * uncertainty).mean(0) * self._projection.scales

    def trend(self, points: Tensor, directions: Tensor) -> Trend:
        projection, inputs = self._projection, self._likelihood.inputs(points)
        slopes = -projection.predict(inputs)[0] * self._likelihood.weights(points)
        covariances = (
            projection.covariances(inputs, directions) * projection.scales[directions, None, None]
        )
        return Trend(slopes.T[directions], covariances, projection.smoother.scatter[directions])

    @torch.no_grad()
    def smoothed_outputs(self, x: Tensor) -> Tensor:
        return self._emulator(x)[0]
