"""A model's hyperparameters as one unconstrained vector, and their posterior density."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.constraints import Interval
from torch import Tensor
from torch.nn.functional import logsigmoid

from gp_inverse.errors import NumericalError
from gp_inverse.gp.modules import LogScale

_LARGEST_LOG = 80.0


@dataclass(frozen=True)
class _Entry:
    """One parameter. Its coordinates are the logs (or logits) of its distance from its bounds."""

    parameter: Tensor
    owners: list[tuple[torch.nn.Module, str]]
    constraint: Interval | None
    lower: Tensor | None
    upper: Tensor | None

    def coordinates(self) -> Tensor:
        raw = self.parameter.detach().double()
        if self.constraint is None or isinstance(self.constraint, LogScale):
            return raw
        value, free = self.constraint.transform(raw), torch.zeros_like(raw)
        if self.lower is not None:
            free = free + (value - self.lower).log()
        if self.upper is not None:
            free = free - (self.upper - value).log()
        return free.clamp(-_LARGEST_LOG, _LARGEST_LOG)

    def raw(self, free: Tensor) -> Tensor:
        if self.constraint is None or isinstance(self.constraint, LogScale):
            return free
        if self.lower is not None and self.upper is not None:
            value = self.lower + (self.upper - self.lower) * free.sigmoid()
        elif self.upper is not None:
            value = self.upper - (-free).exp()
        else:
            assert self.lower is not None
            value = self.lower + free.exp()
        return self.constraint.inverse_transform(value)

    def log_jacobian(self, free: Tensor) -> Tensor | float:
        """Of the map from the coordinates to the value, up to a constant."""
        if self.lower is not None and self.upper is not None:
            return (logsigmoid(free) + logsigmoid(-free)).sum()
        if self.upper is not None:
            return -free.sum()
        return 0.0 if self.lower is None else free.sum()


def _entries(model: torch.nn.Module) -> list[_Entry]:
    entries: dict[int, _Entry] = {}
    for module in model.modules():
        for name, parameter in module.named_parameters(recurse=False):
            if id(parameter) not in entries:
                constraint = getattr(module, f"{name}_constraint", None)
                ends = (constraint.lower_bound, constraint.upper_bound) if constraint else ()
                lower, upper = [e if e.isfinite().all() else None for e in ends] or (None, None)
                if lower is None and upper is None:
                    constraint = None
                entries[id(parameter)] = _Entry(parameter, [], constraint, lower, upper)
            entries[id(parameter)].owners.append((module, name))
    return list(entries.values())


class Hyperparameters:
    """The trainable parameters of a GPyTorch module that has a `log_marginal_likelihood()`."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._entries = [entry for entry in _entries(model) if entry.parameter.requires_grad]
        self._sizes = [entry.parameter.numel() for entry in self._entries]
        self._priors = [found[1:4] for found in model.named_priors()]
        self._has_prior = self._find_those_with_priors()

    def vector(self) -> Tensor:
        """The present values, (P,)."""
        return torch.cat([entry.coordinates().flatten() for entry in self._entries])

    def with_prior(self) -> Tensor:
        """Which of the P coordinates have a prior."""
        flags = [flag for flag, size in zip(self._has_prior, self._sizes) for _ in range(size)]
        return torch.tensor(flags, device=self._entries[0].parameter.device)

    def assign(self, vector: Tensor) -> None:
        with torch.no_grad():
            for entry, free in self._split(vector):
                entry.parameter.copy_(entry.raw(free))

    @contextmanager
    def at(self, vector: Tensor) -> Iterator[None]:
        """Let the model see (..., P) values, and their gradients, in place of its parameters."""
        try:
            for entry, free in self._split(vector):
                self._install(entry, entry.raw(free))
            yield
        finally:
            for entry in self._entries:
                self._install(entry, entry.parameter)

    def potential(self, vector: Tensor) -> Tensor:
        """The negative log posterior of the coordinates, Jacobian included: (P,) -> ().

        It is infinite where the model cannot be evaluated.
        """
        try:
            with self.at(vector):
                total = self.model.log_marginal_likelihood()
                for module, prior, closure in self._priors:
                    total = total + prior.log_prob(closure(module)).sum()
        except (NumericalError, ValueError):
            if vector.equal(self.vector()):
                raise  # Not an excursion of the search: the model is broken as it was given.
            return vector.sum() * 0 + math.inf
        for (entry, free), has_prior in zip(self._split(vector), self._has_prior):
            if has_prior:
                total = total + entry.log_jacobian(free)
        return torch.where(total.isfinite(), -total, math.inf)

    def _split(self, vector: Tensor) -> Iterator[tuple[_Entry, Tensor]]:
        for entry, part in zip(self._entries, vector.split(self._sizes, -1)):
            yield entry, part.reshape((*vector.shape[:-1], *entry.parameter.shape))

    @staticmethod
    def _install(entry: _Entry, value: Any) -> None:
        # What torch.func.functional_call does, without its search of the module tree each time.
        for module, name in entry.owners:
            module._parameters[name] = value

    def _find_those_with_priors(self) -> list[bool]:
        with torch.enable_grad():
            values = [closure(module).sum() for module, _, closure in self._priors]
            values = [value for value in values if value.requires_grad]
            if not values:
                return [False] * len(self._entries)
            parameters = [entry.parameter for entry in self._entries]
            gradients = torch.autograd.grad(values, parameters, allow_unused=True)
        return [gradient is not None for gradient in gradients]
