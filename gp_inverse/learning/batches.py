"""How many runs there are between two fits."""

from collections.abc import Sequence
from typing import NamedTuple

from gp_inverse.learning import tuning
from gp_inverse.result import Round
from gp_inverse.surrogates.interface import Surrogate


class Batches(NamedTuple):
    """While the posterior still jumps from fit to fit, a run is of little use to the next but one.
    A surrogate that learns from each run's outputs then gets a `short` batch."""

    usual: int
    short: int

    @classmethod
    def of(cls, stated: int | None, surrogate: Surrogate, dim: int) -> "Batches":
        usual = int(stated or surrogate.default_batch_size(dim))
        return cls(usual, usual if stated or not surrogate.needs_outputs else -(-usual // 2))

    def filling(self, workers: int) -> "Batches":
        return Batches(*(workers * -(-size // workers) for size in self))

    def after(self, history: Sequence[Round]) -> int:
        return self.short if history and history[-1].change > tuning.JUMP else self.usual
