"""Borrowing the global random generators, for code that cannot be handed one of its own.

Importing this does not import torch.
"""

import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np


class Loan:
    """Of one global. Threads share it, so the first to come saves its state, and the last to
    go puts that back. A thread that rewound it earlier would make the others repeat their draws."""

    def __init__(self) -> None:
        self._lock, self._borrowers, self._state = threading.Lock(), 0, None

    @contextmanager
    def __call__(self, save: Callable[[], Any], restore: Callable[[Any], Any]) -> Iterator[None]:
        with self._lock:
            self._state = self._state if self._borrowers else save()
            self._borrowers += 1
        try:
            yield
        finally:
            with self._lock:
                self._borrowers -= 1
                if not self._borrowers:
                    restore(self._state)


_PYTHON, _NUMPY, _TORCH, _CUDA = (Loan() for _ in range(4))


@contextmanager
def borrowed_torch_generator() -> Iterator[None]:
    generator = sys.modules["torch"].default_generator
    with _TORCH(generator.get_state, generator.set_state):
        yield


@contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Python's and NumPy's, and torch's if that has been imported."""
    with ExitStack() as loans:
        loans.enter_context(_PYTHON(random.getstate, random.setstate))
        loans.enter_context(_NUMPY(_numpy_state, np.random.set_state))
        random.seed(seed)
        np.random.seed(seed)
        if hasattr(torch := sys.modules.get("torch"), "cuda") and torch is not None:
            loans.enter_context(borrowed_torch_generator())
            # With the same seed it would repeat NumPy's draws.
            torch.default_generator.manual_seed(seed ^ 0x5BD1E995)
            if (cuda := torch.cuda).is_initialized():
                loans.enter_context(_CUDA(cuda.get_rng_state_all, cuda.set_rng_state_all))
                cuda.manual_seed_all(seed)
        yield


def _numpy_state() -> Any:
    return np.random.get_state(legacy=False)
