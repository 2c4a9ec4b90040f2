"""Noticing that a module has changed since something was computed from it."""

from collections.abc import Iterable
from dataclasses import dataclass
from types import FunctionType, MethodType
from typing import Any

import torch
from torch import Tensor

_PLAIN = (bool, int, float, str, FunctionType, MethodType)


def flat_values(tensors: Iterable[Tensor], device: torch.device) -> Tensor:
    """A float64 copy of them all."""
    parts = [tensor.detach().flatten().to(device, torch.float64) for tensor in tensors]
    return torch.cat(parts) if parts else torch.empty(0, dtype=torch.float64, device=device)


@dataclass(frozen=True, eq=False)
class Imprint:
    """A module's values. GPyTorch's setters write through `.data`, which leaves no other trace."""

    values: Tensor
    settings: list[Any]

    @classmethod
    def of(cls, module: torch.nn.Module, data: Iterable[Tensor], device: torch.device) -> "Imprint":
        """Of its parameters, its parts and their plain attributes, and the tensors in `data`."""
        tensors: list[Tensor] = [*module.parameters(), *data]
        settings: list[Any] = []
        for part in module.modules():
            settings.append(type(part))
            for name, value in vars(part).items():
                if name == "training" or name.startswith("_"):
                    continue
                if type(value) in _PLAIN:
                    settings.append(value)
                elif isinstance(value, Tensor):
                    tensors.append(value)
        # By their bits, since NaN equals nothing.
        return cls(flat_values(tensors, device).view(torch.int64), settings)

    def matches(self, other: "Imprint | None") -> bool:
        return (
            other is not None
            and self.settings == other.settings
            and self.values.device == other.values.device
            and self.values.equal(other.values)
        )
