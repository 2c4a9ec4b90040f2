"""A zero-mean GP conditioned on its training data. Every model here predicts through this."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from gp_inverse.gp.covariance import Covariance
from gp_inverse.numerics.linalg import InverseFactor, jittered_cholesky, solve_lower

DEFAULT_MAX_MEMORY = 256 * 2**20
# On CPU, larger chunks fall out of the cache and are slower.
_CPU_CHUNK_ELEMENTS = 2**18
_BLAS_TILE = 48  # Products are fastest on a whole number of tiles.
_BYTES_PER_ELEMENT = 8 * 8  # float64, and room for the temporaries of a kernel
_VARIANCE_FLOOR = 1e-16  # relative to the prior variance: below it, all is rounding


class ConditionedGP:
    """Conditions `covariance` on (..., N, p) `targets` with (..., N) or (..., 1) `noise`.

    The leading axis, if any, runs over hyperparameter draws.
    """

    def __init__(self, covariance: Covariance, noise: Tensor, targets: Tensor) -> None:
        self.covariance = covariance
        matrix = covariance.matrix()
        matrix = matrix + torch.diag_embed(noise.expand(*noise.shape[:-1], matrix.shape[-1]))
        self._factor = jittered_cholesky(matrix)
        self._inverse = InverseFactor(self._factor)
        self.weights = self.solve(targets)

    def solve(self, targets: Tensor) -> Tensor:
        """K^-1 targets."""
        return torch.cholesky_solve(targets, self._factor)

    def whiten(self, targets: Tensor) -> Tensor:
        """L^-1 targets."""
        return solve_lower(self._factor, targets)

    def release_factor(self) -> None:
        """Give up `solve` and `whiten`, and with them two thirds of the memory."""
        del self._factor

    def predict(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The latent mean (..., n, p) and variance (..., n) at (n, d) points."""
        cross, prior = self.covariance.cross(x), self.covariance.diagonal(x)
        variance = torch.maximum(prior - self._inverse.squared_norm(cross), prior * _VARIANCE_FLOOR)
        return cross @ self.weights, variance

    def whitened_cross(self, x: Tensor) -> Tensor:
        """Rows v with posterior covariance k(x, x') - v . v': (n, d) -> (n, N)."""
        return self._inverse.whiten(self.covariance.cross(x))


def in_chunks(
    function: Callable[[Tensor], Tensor],
    x: Tensor,
    elements_per_row: int,
    max_memory: int = DEFAULT_MAX_MEMORY,
) -> Tensor:
    """`function` over the rows of x, a few at a time. Its result has the rows on its last axis."""
    elements = max_memory // _BYTES_PER_ELEMENT
    if x.device.type == "cpu":
        elements = min(elements, _CPU_CHUNK_ELEMENTS)
    rows = max(1, elements // elements_per_row)
    if rows > _BLAS_TILE:
        rows -= rows % _BLAS_TILE
    if len(x) <= rows:
        return function(x)
    if x.requires_grad and torch.is_grad_enabled():
        # Recomputing each chunk in the backward pass keeps that under the cap too.
        parts = [checkpoint(function, chunk, use_reentrant=False) for chunk in x.split(rows)]
        return torch.cat(parts, -1)
    # Small results kept between large temporaries would fragment the heap, so fill one tensor.
    first = function(x[:rows])
    result = first.new_empty(*first.shape[:-1], len(x))
    result[..., :rows] = first
    for start in range(rows, len(x), rows):
        result[..., start : start + rows] = function(x[start : start + rows])
    return result
