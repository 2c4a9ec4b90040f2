"""From a GP over the residuals to the distribution of the log likelihood."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from gp_inverse.gp.conditioning import ConditionedGP, in_chunks
from gp_inverse.gp.shared_kernel import SharedKernelGP
from gp_inverse.numerics.least_squares import descend
from gp_inverse.numerics.normal_tails import truncated_quantile
from gp_inverse.surrogates.interface import Approximation, TrainingData, spread_out

# A direction that varies by less than this, in noise standard deviations, counts as constant.
_NEGLIGIBLE = 1e-4
# The share of the GP's variance that the best guess adds to its misfit, as a trust region.
_CAUTION = 0.1


class Block(NamedTuple):
    """The residuals of one noise group in an orthonormal basis: (N, at most N), over its level."""

    group: int
    observations: int
    rows: Tensor


def compress(data: TrainingData) -> list[Block]:
    """N runs span at most N directions, so nothing after this grows with the observations."""
    assert data.residuals is not None and data.noise_group is not None
    blocks = []
    for group in data.noise_group.unique().tolist():
        members = data.noise_group == group
        rows = data.residuals if members.all() else data.residuals[:, members]
        observations = rows.shape[1]
        if observations > len(rows):
            # Householder QR keeps each run's own relative accuracy, however large the others are.
            rows = torch.linalg.qr(rows.T, mode="r")[1].T
        level = data.noise_levels[group - 1] if group else 1.0
        blocks.append(Block(group, observations, rows / level))
    return blocks


class ResidualApproximation(Approximation):
    """The fitted residual surrogate. `model` is its GPyTorch module.

    Each residual direction i is Normal(m_i, s_i), independently, so the misfit |r|^2 has the mean
    sum(m_i^2 + s_i) and the variance sum(4 m_i^2 s_i + 2 s_i^2).
    """

    temperature: float | None = None

    def __init__(
        self,
        model: SharedKernelGP,
        gp: ConditionedGP,
        data: TrainingData,
        blocks: list[Block],
        best: int,
        frame: Tensor,
        quantile: float,
    ) -> None:
        self.model, self._frame, self._quantile, self._best = model, frame, quantile, best
        self._features, self._levels = data.features, data.noise_levels
        self._runs, self._dim = data.x.shape
        self._origin = data.features(data.x[best : best + 1])
        self._gp = gp
        parts = [self._directions(block) for block in blocks]
        changes, self._offsets, self._scales = (
            torch.cat(field, -1) for field in list(zip(*parts))[:3]
        )
        self._gp.weights = self._gp.solve(changes)
        # (directions, blocks), to sum each block's directions by a product.
        self._members = torch.block_diag(*(changes.new_ones(len(part[1]), 1) for part in parts))
        self._constants = torch.stack([part[3] for part in parts])
        self._scaled_members = self._members * self._scales[:, None]
        self._scale_sums = self._scales @ self._members
        self._square_sums = self._scales.square() @ self._members
        self._groups = torch.tensor([block.group for block in blocks], device=frame.device)
        self._counts = changes.new_tensor([block.observations for block in blocks])

    def _directions(self, block: Block) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """In the basis where the outputs are uncorrelated: the runs' changes from the best one,
        the best one's residual, the variances, and the misfit outside the basis."""
        centre = block.rows[self._best]
        changes = block.rows - centre
        _, sizes, basis = torch.linalg.svd(self._gp.whiten(changes), full_matrices=False)
        scales = sizes.square() / max(1, self._runs - 1)
        reach = self._gp.covariance.diagonal(self._gp.covariance.train_x).max()
        keep = max(1, int((scales * reach > _NEGLIGIBLE**2).sum()))
        offsets = basis[:keep] @ centre
        outside = (centre - offsets @ basis[:keep]).square().sum()
        return changes @ basis[:keep].T, offsets, scales[:keep], outside

    def log_likelihood(self, points: Tensor) -> Tensor:
        """The median, which is what the reported posterior uses."""
        return self.log_quantile(points, 0.5)

    def generous_log_likelihood(self, points: Tensor) -> Tensor:  # type: ignore[override]
        """The quantile. While the search is still on its way to a good fit it is bolder: the
        best guess, tempered. The quantile stays near the runs, and takes the nearest optimum."""
        if self.temperature is None:
            return self.log_quantile(points, self._quantile)
        return self._log_scale(points) - self.best_guess(points).square().sum(-1) / (
            2 * self.temperature
        )

    def doubt(self, points: Tensor) -> Tensor:
        return self.log_quantile(points, self._quantile) - self.log_likelihood(points)

    def least_guessed_misfit(self) -> float:
        """By descent from the best run, at the noise levels of the fit."""
        end = descend(
            lambda u: self._guess((u - self._origin) @ self._frame, None), self._origin, 10
        )
        return float(self._guess((end - self._origin) @ self._frame, None).square().sum())

    def log_quantile(self, points: Tensor, q: float) -> Tensor:
        """The log of the likelihood's q-quantile: (..., d + g) -> (...), differentiable."""

        def quantile(chunk: Tensor) -> Tensor:
            mean, variance = self._moments(chunk)
            return truncated_quantile(mean, variance.sqrt(), 0.0, q) + self._log_scale(chunk)

        rows = points.reshape(-1, points.shape[-1]).to(self._origin)
        return in_chunks(quantile, rows, self._runs).reshape(points.shape[:-1])

    def exploration(self, points: Tensor) -> Tensor:  # type: ignore[override]
        """The misfit with the GP's uncertainty added to the noise."""

        def optimistic(chunk: Tensor) -> Tensor:
            squares, uncertainty = self._predict(chunk)
            precision = self._precision(chunk)
            noise = 1.0 if precision is None else precision.reciprocal() @ self._members.T
            misfit = (squares / (noise + uncertainty * self._scales)).sum(-1)
            constant = self._constants if precision is None else self._constants * precision
            return -0.5 * (misfit + constant.sum(-1)) + self._log_scale(chunk)

        return in_chunks(optimistic, points, self._runs)

    def best_guess(self, points: Tensor) -> Tensor:  # type: ignore[override]
        """The mean of each direction, and one more residual that grows away from the runs."""
        return self._guess(self._inputs(points[:, : self._dim]), self._precision(points))

    def _guess(self, inputs: Tensor, precision: Tensor | None) -> Tensor:
        changes, uncertainty = self._gp.predict(inputs)
        precision = torch.ones_like(self._counts) if precision is None else precision
        rest = (
            (_CAUTION * uncertainty[:, None] * self._scale_sums + self._constants) * precision
        ).sum(-1)
        means = (changes + self._offsets) * (precision.sqrt() @ self._members.T)
        return torch.column_stack([means, rest.sqrt()])

    def select(self, candidates: Tensor, count: int, pending: Tensor) -> Sequence[int]:
        """The candidates whose log likelihood is least certain, given the others."""
        inputs = self._inputs(torch.cat([pending, candidates[:, : self._dim]]))
        explained = self._gp.whitened_cross(inputs)
        covariance = self.model.prior_covariance(inputs) - explained @ explained.T
        return spread_out(covariance, self._moments(candidates)[1], count, len(pending))

    def output_weights(self, x: Tensor) -> Tensor:
        weights = self._gp.solve(self._gp.covariance.cross(self._inputs(x)).T).T
        weights[:, self._best] += 1 - weights.sum(-1)
        return weights

    def stiff_axes(self, centred: Tensor) -> Tensor:
        """The eigenvectors of J^T J, averaged over the centred features, as columns."""
        steps = 1e-3 * torch.eye(self._dim, dtype=centred.dtype, device=centred.device)
        curvature = torch.zeros_like(steps)
        for point in centred:
            ends = self._gp.covariance.cross(
                torch.cat([point + steps, point - steps]) @ self._frame
            )
            slopes = (ends[: self._dim] - ends[self._dim :]) @ self._gp.weights
            curvature += slopes @ slopes.T / slopes.square().sum().clamp(min=1e-300)
        return torch.linalg.eigh(curvature)[1]

    def _inputs(self, x: Tensor) -> Tensor:
        return (self._features(x) - self._origin) @ self._frame

    def _predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """Each direction's m^2 (n, directions), and the GP's variance before scaling (n, 1)."""
        changes, uncertainty = self._gp.predict(self._inputs(points[:, : self._dim]))
        return (changes + self._offsets).square(), uncertainty[:, None]

    def _moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance of -misfit / 2."""
        squares, uncertainty = self._predict(points)
        mean = torch.addmm(self._constants, squares, self._members) + uncertainty * self._scale_sums
        variance = uncertainty * (
            squares @ self._scaled_members + uncertainty * self._square_sums / 2
        )
        if (precision := self._precision(points)) is not None:
            mean, variance = mean * precision, variance * precision.square()
        return -0.5 * mean.sum(-1), variance.sum(-1) + 1e-100

    def _precision(self, points: Tensor) -> Tensor | None:
        """Each block's noise precision at the points, relative to the levels of the fit."""
        if not len(self._levels):
            return None
        ratios = (self._levels / points[:, self._dim :]).square()
        return torch.nn.functional.pad(ratios, (1, 0), value=1.0)[:, self._groups]

    def _log_scale(self, points: Tensor) -> Tensor | float:
        """The inferred levels' share of the normalising constant."""
        if not len(self._levels):
            return 0.0
        logs = torch.nn.functional.pad(points[:, self._dim :].log(), (1, 0))
        return -logs[:, self._groups] @ self._counts
