"""A Gaussian mixture fitted to weighted particles, which grows one component at a time."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from gp_inverse.numerics.linalg import identity_like, jittered_cholesky, solve_lower

_MAX_COMPONENTS = 10
_POOLED_POINTS = 1.0  # how many points' worth of the pooled covariance steadies each component
_SPLIT_POINTS = 600


@dataclass(frozen=True)
class Mixture:
    """Weights (..., K), means (..., K, d) and covariances (..., K, d, d)."""

    weights: Tensor
    means: Tensor
    covariances: Tensor

    @cached_property
    def factors(self) -> Tensor:
        # The floor keeps a cloud that has collapsed onto one point movable.
        floor = torch.diag_embed((1e-14 * self.means).square() + 1e-200)
        return jittered_cholesky(self.covariances + floor)

    @cached_property
    def log_heights(self) -> Tensor:
        """log(weight / sqrt(det covariance)), (..., K, 1)."""
        log_scales = self.factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return (self.weights.log() - log_scales)[..., None]

    @cached_property
    def _whiteners(self) -> Tensor:
        return solve_lower(self.factors, identity_like(self.factors)).mT.contiguous()

    def whiten(self, x: Tensor) -> Tensor:
        """(..., n, d) -> (..., K, n, d)."""
        return (x[..., None, :, :] - self.means[..., None, :]) @ self._whiteners

    def distances(self, x: Tensor) -> Tensor:
        """Squared Mahalanobis distances, (..., K, n)."""
        return torch.linalg.vector_norm(self.whiten(x), dim=-1).square()

    def log_joint(self, x: Tensor) -> Tensor:
        return self.log_heights - self.distances(x) / 2


def from_shares(x: Tensor, shares: Tensor, effective: float) -> Mixture:
    """The mixture in which component k holds `shares[..., k, i]` of the (..., n, d) points."""
    mass = shares.sum(-1).clamp(min=1e-300)
    shares = shares / mass[..., None]
    means = shares @ x
    centred = x[..., None, :, :] - means[..., None, :]
    covariances = (centred * shares[..., None]).mT @ centred
    weights = mass / mass.sum(-1, keepdim=True)
    pooled = (weights[..., None, None] * covariances).sum(-3, keepdim=True)
    trust = (effective * weights / (effective * weights + _POOLED_POINTS))[..., None, None]
    return Mixture(weights, means, torch.lerp(pooled, covariances, trust))


def fit_shares(
    x: Tensor, weights: Tensor, start: Mixture | None, effective: float, *, may_grow: bool
) -> Tensor:
    """Each component's share of each point's weight, (K, n), by EM from `start`.

    `effective` is the number of independent points that the particles are worth.
    """
    if start is None or len(start.weights) == 1:
        shares = weights[None]
    else:
        shares = _expectation(start, x, weights)[0]
        shares = _expectation(from_shares(x, shares, effective), x, weights)[0]
        alive = shares.sum(-1) * effective > 1
        shares = shares[alive] if alive.any() else weights[None]
    if not may_grow or len(shares) >= _MAX_COMPONENTS:
        return shares
    mixture = from_shares(x, shares, effective)
    before, grown = _expectation(mixture, x, weights)[1], _split_one(mixture, x, shares)
    for _ in range(3):
        grown, after = _expectation(from_shares(x, grown, effective), x, weights)
    dim = x.shape[-1]
    overfit = dim * (dim + 3) / 2 / effective
    return grown if after - before > overfit + 0.01 else shares


def _expectation(mixture: Mixture, x: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """The shares, and the mean log density."""
    log_joint = mixture.log_joint(x)
    peak = log_joint.amax(0)
    joint = (log_joint - peak).clamp(min=-200).exp()
    total = joint.sum(0)
    return joint * (weights / total), (peak + total.log()) @ weights


def _split_one(mixture: Mixture, x: Tensor, shares: Tensor) -> Tensor:
    """Cut in two the component, along the direction, where two Gaussians gain the most."""
    stride = 1 + 2 * (len(x) // (2 * _SPLIT_POINTS))
    whitened = mixture.whiten(x)
    some, mass = whitened[:, ::stride], shares[:, ::stride] + 1e-300
    mass = mass / mass.sum(-1, keepdim=True)
    # Bends and gaps show along the parameters' axes or those of the fourth moments.
    fourth = (some * (mass * some.square().sum(-1))[..., None]).mT @ some
    axes = torch.nn.functional.normalize(mixture.factors.mT, dim=-2, eps=1e-300)
    directions = torch.cat([axes, torch.linalg.eigh(fourth)[1]], -1)
    values, order = (directions.mT @ some.mT).sort(-1)
    ordered = mass[:, None, :].expand_as(values).gather(-1, order)
    below = torch.stack([ordered, ordered * values, ordered * values.square()]).cumsum(-1)
    total = below[..., -1:]
    gain = _log_fit(below) + _log_fit(total - below) - _log_fit(total)
    gain = gain.masked_fill((below[0] < 0.004) | (below[0] > 0.996), -1.0)
    # A Gaussian scores -0.19 here, for being cut with a hard edge.
    best = ((gain + 0.19) * mixture.weights[:, None, None]).argmax()
    component, rest = divmod(int(best), values[0].numel())
    direction, cut = divmod(rest, values.shape[-1])
    lower = (
        whitened[component] @ directions[component, :, direction]
        <= values[component, direction, cut]
    )
    halves = torch.stack([shares[component] * lower, shares[component] * ~lower])
    return torch.cat([shares[:component], shares[component + 1 :], halves])


def _log_fit(sums: Tensor) -> Tensor:
    """The log likelihood of a one-dimensional Gaussian, from the sums of 1, x and x^2."""
    mass = sums[0].clamp(min=1e-12)
    variance = (sums[2] / mass - (sums[1] / mass).square()).clamp(min=0) + 1e-3
    return mass * (mass.square() / variance).log() / 2
