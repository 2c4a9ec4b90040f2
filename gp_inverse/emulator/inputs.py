"""From the user's parameters to the kernel's inputs."""

from collections.abc import Callable

import torch
from torch import Tensor


class KernelInputs(torch.nn.Module):
    """(features(x) - origin) @ frame: (..., d) -> (..., k).

    If `columns` is not empty, they are all that it reads of x.
    """

    origin: Tensor
    frame: Tensor
    columns: Tensor

    def __init__(self, features: Callable[[Tensor], Tensor], origin: Tensor, frame: Tensor) -> None:
        super().__init__()
        self.features = features
        self.register_buffer("origin", origin)
        self.register_buffer("frame", frame)
        self.register_buffer("columns", frame.new_empty(0, dtype=torch.int64))

    def forward(self, x: Tensor) -> Tensor:
        x = x.index_select(-1, self.columns) if len(self.columns) else x
        return self.from_features(self.features(x))

    def from_features(self, features: Tensor) -> Tensor:
        return (features - self.origin) @ self.frame
