"""What one round hands to the next, and its form as plain arrays."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from gp_inverse.result import Round

# Each tensor's name in the checkpoint.
_LATER = ("blind", "twins", "informative")  # Version 0.1 had none of these.
_STORED_AS = {name: name for name in ("search", "restart", "probes", "checks", *_LATER)}
_STORED_AS |= {"optima": "leads", "promising": "gaps"}


@dataclass(frozen=True)
class Snapshot:
    """A round's posterior `points` (n, d + g), and what it takes to make its fit again."""

    number: int
    runs: list[int]
    memory: dict[str, Tensor]
    levels: Tensor
    points: Tensor


@dataclass(frozen=True)
class State:
    """A study after a round.

    Attributes:
        confirmed: The last posterior that fresh runs bore out, if no run has refuted it since.
        memory: The latest fit's warm start for the next.
        search: Shuffled draws of the posterior that new runs come from.
        optima, promising, restart: Where to explore, from the round's `Survey`.
        probes: Where to run to place the edge of a failing region.
        blind: Where to search, while the runs have hardly differed.
        twins, informative: Where to test for scatter, and where runs do the most against it.
        checks: (k, 5), of each fresh run: the round, the predicted and the true log likelihood,
            1 if it was a scout, and the error that was expected if the fit allowed for scatter.
    """

    history: list[Round]
    latest: Snapshot
    confirmed: Snapshot | None
    memory: dict[str, Tensor]
    search: Tensor
    optima: Tensor
    promising: Tensor
    restart: Tensor
    probes: Tensor
    blind: Tensor
    twins: Tensor
    informative: Tensor
    checks: Tensor

    def to_arrays(self, fingerprint: str) -> dict[str, Any]:
        tensors = {key: getattr(self, name) for name, key in _STORED_AS.items()}
        tensors |= _prefixed("memory", self.memory)
        about = {"fingerprint": fingerprint, "history": [asdict(past) for past in self.history]}
        for name, snapshot in (("latest", self.latest), ("confirmed", self.confirmed)):
            if snapshot is not None:
                about[name] = {"number": snapshot.number, "runs": snapshot.runs}  # type: ignore[assignment]
                tensors |= _prefixed(name, {"levels": snapshot.levels, "points": snapshot.points})
                tensors |= _prefixed(f"{name}_memory", snapshot.memory)
        arrays = {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
        return {"about": json.dumps(about), **arrays}

    @classmethod
    def from_arrays(
        cls, arrays: Mapping[str, np.ndarray], fingerprint: str, device: torch.device
    ) -> "State | None":
        """None if the arrays belong to another problem, method or seed."""
        about = json.loads(str(arrays.get("about", "{}")))
        if about.get("fingerprint") != fingerprint:
            return None

        arrays = {**dict.fromkeys(_LATER, arrays["probes"][:0]), **arrays}
        arrays["checks"] = np.pad(arrays["checks"], ((0, 0), (0, 5 - arrays["checks"].shape[1])))

        def under(prefix: str) -> dict[str, Tensor]:
            return {
                name.removeprefix(f"{prefix}."): torch.tensor(array, device=device)
                for name, array in arrays.items()
                if name.startswith(f"{prefix}.")
            }

        def snapshot(name: str) -> Snapshot:
            return Snapshot(**about[name], memory=under(f"{name}_memory"), **under(name))  # type: ignore[arg-type]

        return cls(
            history=[Round(**past) for past in about["history"]],
            latest=snapshot("latest"),
            confirmed=snapshot("confirmed") if "confirmed" in about else None,
            memory=under("memory"),
            **{name: torch.tensor(arrays[key], device=device) for name, key in _STORED_AS.items()},
        )


def _prefixed(prefix: str, tensors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": tensor for name, tensor in tensors.items()}
