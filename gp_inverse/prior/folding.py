"""Features under which a point and its mirror images are one and the same."""

import math

import torch
from torch import Tensor

from gp_inverse.prior.features import Features

_LEAST_SPREAD = 1e-3  # of a feature: runs that agree in it must not make it all that counts


class Folded(torch.nn.Module):
    """The `features` of that image of a point which lies nearest to an anchor.

    Args:
        orders: (G, d): a group of orders of the parameters, the plain one first.
        good: (n, d) points about one mode or its images. The last is the anchor, and their spread
            gives the unit of distance, so that the fold stays clear of that mode if it can.
    """

    orders: Tensor
    anchor: Tensor
    sides: Tensor
    spread: Tensor

    def __init__(self, features: Features, orders: Tensor, good: Tensor) -> None:
        super().__init__()
        self.features = features
        self.register_buffer("orders", orders)
        self.register_buffer("anchor", features(good[-1]))
        self.register_buffer("sides", (good[-1, features.logarithmic] - features.origin).sign())
        self.register_buffer("spread", torch.ones_like(self.anchor))
        self.spread = (self(good) - self.anchor).abs().quantile(0.75, 0) + _LEAST_SPREAD

    def forward(self, x: Tensor) -> Tensor:
        features, distances = self.images(x)
        return features.take_along_dim(distances.argmin(-1)[..., None, None], -2).squeeze(-2)

    def images(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(..., d) -> their (..., G, d) features, and their (..., G) distances from the anchor."""
        features = self.features(images := x[..., self.orders])
        distances = ((features - self.anchor) / self.spread).square().sum(-1)
        # A log cannot tell which side of its origin a value lies on.
        logs = images.index_select(-1, self.features.logarithmic) - self.features.origin
        return features, distances.masked_fill((logs * self.sides < 0).any(-1), math.inf)
