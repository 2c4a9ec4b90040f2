"""Seeds and devices, without touching the caller's global state."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor

from gp_inverse.errors import InputError
from gp_inverse.limits import check_count
from gp_inverse.numerics.global_generators import borrowed_torch_generator

CPU = torch.device("cpu")
_LARGEST_SEED = 2**31 - 1  # a prime, so any stride visits every seed
_RUN_STRIDE = 1_327_217_885  # its golden section, which keeps the seeds of all runs far apart


def resolve_seed(seed: int | None) -> int:
    """The seed itself, or a fresh one from the operating system."""
    if seed is None:
        return int(np.random.SeedSequence().generate_state(1)[0])
    return check_count("seed", seed, minimum=0)


def derive_seed(seed: int, *path: int | str) -> int:
    """An independent seed for the purpose that `path` names."""
    keys = [int.from_bytes(key.encode()) if isinstance(key, str) else key for key in path]
    return int(np.random.SeedSequence(seed, spawn_key=keys).generate_state(1, np.uint64)[0]) >> 1


def run_seed(seed: int, index: int) -> int:
    """Of a study's run: from 1 to 2^31 - 1, which any solver takes. No two runs share one."""
    return (derive_seed(seed, "runs") + index * _RUN_STRIDE) % _LARGEST_SEED + 1


def make_generator(seed: int, device: torch.device) -> torch.Generator:
    return torch.Generator(device).manual_seed(seed)


@contextmanager
def seeded_global_generator(seed: int, device: torch.device = CPU) -> Iterator[None]:
    """For code that cannot be handed a generator: seed the global one, then put it back."""
    devices = [device] if device.type == "cuda" else []
    with borrowed_torch_generator(), torch.random.fork_rng(devices=devices):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield


def uniform(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device)


def normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    # Drawn in float32, which is eight times faster on CPU; proposals need no more digits.
    draws = torch.randn(shape, generator=generator, dtype=torch.float32, device=generator.device)
    return draws.double()


def gamma(concentration: float, shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    """Of scale 1 and a concentration of at least 1. `torch.distributions` takes no generator.

    This is Marsaglia and Tsang's method with a fixed number of tries, so that the host never
    waits. About one draw in 100,000 fails them all, and keeps its last try.
    """
    mode, count = concentration - 1 / 3, 2 + (concentration < 10) + (concentration < 2)
    tries = normal((count, *shape), generator)
    cubes = tries.mul((9 * mode) ** -0.5).add_(1).clamp_(min=1e-6).pow_(3)
    z, cube = tries[:-1], cubes[:-1]
    log_chance = cube.log().sub_(cube).add_(1).mul_(mode).addcmul_(z, z, value=0.5)
    accepted = uniform(z.shape, generator).log_() < log_chance
    found = cubes[-1]
    for index in range(count - 1):
        found = torch.where(accepted[index], cubes[index], found)
    return found.mul_(mode)


def permutation(count: int, generator: torch.Generator) -> Tensor:
    return torch.randperm(count, generator=generator, device=generator.device)


def resolve_device(device: torch.device | str | None) -> torch.device:
    """CPU unless the caller asks for a CUDA device that exists."""
    try:
        chosen = torch.device(CPU if device is None else device)
    except (RuntimeError, TypeError) as error:
        raise InputError(f"device must be 'cpu', 'cuda' or 'cuda:N', not {device!r}.") from error
    if chosen.type not in ("cpu", "cuda"):
        raise InputError(f"device must be 'cpu' or 'cuda' (float64 is needed), not {device!r}.")
    if chosen.type == "cuda" and (chosen.index or 0) >= torch.cuda.device_count():
        raise InputError(
            f"device={str(device)!r} was asked for, but torch sees {torch.cuda.device_count()} "
            "CUDA devices. Use device='cpu', or install a CUDA build of torch."
        )
    return chosen
