"""Batched prediction from a constrained GP, with hyperparameter draws as the leading axis."""

import copy
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import torch
from gpytorch.means import ZeroMean
from torch import Tensor

from gp_inverse.errors import InputError
from gp_inverse.gp.conditioning import ConditionedGP, in_chunks
from gp_inverse.gp.hyperparameters import Hyperparameters
from gp_inverse.limits import check_fraction
from gp_inverse.numerics.mixture_quantile import mixture_quantile

if TYPE_CHECKING:
    from gp_inverse.gp.constrained import ConstrainedGP

# Draws are factorised and predicted in groups whose kernel matrices hold this many elements.
_GROUP_ELEMENTS = {"cpu": 2**17, "cuda": 2**25}


class _Group:
    """The model conditioned at the hyperparameters that it sees now, for `draws` draws."""

    def __init__(self, model: "ConstrainedGP", draws: int) -> None:
        self.draws = draws
        self._gp = ConditionedGP(*model.scaled_system())
        self._gp.release_factor()
        zero = type(model.mean_module) is ZeroMean
        self._mean = None if zero else copy.deepcopy(model.mean_module).double()

    def __call__(self, inputs: Tensor) -> Tensor:
        """(n, d) -> the scaled mean and variance, (2, draws, n)."""
        mean, variance = self._gp.predict(inputs)
        mean = mean[..., 0] if self._mean is None else mean[..., 0] + self._mean(inputs)
        return torch.stack([mean, variance]).reshape(2, self.draws, len(inputs))


class Predictor:
    """A snapshot of `model`: later changes to the model do not reach it.

    `max_draws` keeps only that many of the hyperparameter draws, evenly spaced.
    """

    def __init__(self, model: "ConstrainedGP", max_draws: int | None = None) -> None:
        model = copy.deepcopy(model).double()
        self._centre, self._scale = model.input_centre, model.input_scale
        self._floor, self._span = model.target_floor, model.target_scale
        self._bound = model.likelihood.upper_bound
        self._runs, self._max_memory = len(model.train_targets), model.max_memory
        draws = model.hyperparameter_draws
        if max_draws is not None:
            draws = draws[:: max(1, len(draws) // max_draws)][:max_draws]
        hyperparameters = Hyperparameters(model) if len(draws) else None
        model.requires_grad_(False).eval()
        with torch.no_grad():
            if hyperparameters is None:
                self._groups = [_Group(model, 1)]
                return
            self._groups = []
            for group in draws.split(_group_size(model)):
                with hyperparameters.at(group if len(group) > 1 else group[0]):
                    self._groups.append(_Group(model, len(group)))

    def moments(self, x: Tensor) -> Tensor:
        """(..., d) -> the mean and the variance, (2, draws, ...)."""
        return self._over_points(self._moments, x)

    def log_quantile(self, x: Tensor, q: float) -> Tensor:
        """(..., d) -> (...)."""
        return self._over_points(partial(self._quantile, check_fraction("The quantile", q)), x)

    def _over_points(self, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        dim = len(self._centre)
        if not isinstance(x, Tensor):
            x = self._centre.new_tensor(x)
        if x.ndim == 0 or x.shape[-1] != dim:
            raise InputError(f"Expected points of shape (..., {dim}), got {tuple(x.shape)}.")
        draws = sum(group.draws for group in self._groups)
        rows = x.reshape(-1, dim).to(self._centre)
        found = in_chunks(function, rows, max(draws, dim), self._max_memory)
        return found.reshape((*found.shape[:-1], *x.shape[:-1]))

    def _moments(self, x: Tensor) -> Tensor:
        inputs = (x - self._centre) / self._scale
        mean, variance = torch.cat(
            [in_chunks(g, inputs, g.draws * self._runs, self._max_memory) for g in self._groups], 1
        )
        return torch.stack([self._floor + self._span * mean, self._span.square() * variance])

    def _quantile(self, q: float, x: Tensor) -> Tensor:
        mean, variance = self._moments(x)
        return mixture_quantile(mean, variance.sqrt(), self._bound, q)


def _group_size(model: "ConstrainedGP") -> int:
    covariance = model.scaled_system()[0]
    if type(model.mean_module) is not ZeroMean or not covariance.accepts_draws:
        return 1
    return max(1, _GROUP_ELEMENTS[covariance.train_x.device.type] // len(covariance.train_x) ** 2)
