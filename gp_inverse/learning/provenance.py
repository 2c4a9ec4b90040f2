"""Whether the stored runs are those of the simulator that is at hand now."""

import time
from collections.abc import Callable

import numpy as np

from gp_inverse.errors import RunDirectoryError
from gp_inverse.learning import tuning
from gp_inverse.learning.fitting.space import Space
from gp_inverse.runs.fingerprint import Sources
from gp_inverse.runs.ledger import Ledger
from gp_inverse.runs.records import Request, Run
from gp_inverse.runs.store import Store

_NAMED_CHANGES = 4
_SHARE_OF_THE_TIME = 0.02  # that looking at the simulator again may take


class Provenance:
    """Keeps the simulator's fingerprint in the run directory, and follows up a change of it.

    Attributes:
        repeats: The stored runs that were made again for that. They count as calls.
    """

    def __init__(self, space: Space, store: Store | None, ledger: Ledger) -> None:
        self._space, self._store, self._ledger = space, store, ledger
        self.repeats = len(store.repeats()) if store else 0
        self._changes: list[str] = []
        self._sources, self._stored, self._next_look = None, None, 0.0
        if store and space.problem.simulator is not None:
            name = "the simulator" if space.problem.has_outputs else "the log likelihood"
            self._sources, self._stored = Sources(space.problem.simulator, name), store.sources()
            if self._own_runs():
                self._changes = self._sources.changes_since(self._stored)
            self.note()

    @property
    def warnings(self) -> list[str]:
        if not self._changes:
            return []
        return [
            f"Since the runs were stored, {self._what_changed()} changed, and no run was repeated "
            "to see whether the outputs did. This is the earlier simulator's posterior. `solve` "
            "tests that, if max_calls leaves it one run."
        ]

    def settle(self, run_once: Callable[[Request], Run] | None) -> None:
        """After a change, repeat a stored run and refuse if it differs. None leaves it open."""
        if not self._changes or self._store is None or self._sources is None:
            return
        successes = [run for run in self._own_runs() if self._space.succeeded(run)]
        if not successes:  # There is nothing to compare, and the change is probably the cure.
            self._ledger.set_aside(self._own_runs())
        elif (repeat := self._repeat(successes, run_once)) is None:
            return
        elif fault := self._difference(*repeat):
            raise RunDirectoryError(
                f"{self._store.folder} holds the runs of another simulator: "
                f"{self._what_changed()} changed, and run {repeat[0].index} {fault}. The stored "
                "runs are untouched. Use a new run_dir for the new simulator, or undo the change. "
                "If the difference is harmless, delete sources.json there."
            )
        self._changes = []
        self.note()

    def after_runs(self) -> None:
        """A study may be killed at any moment, so what its runs change is noted as it goes."""
        if (now := time.monotonic()) >= self._next_look:
            self.note()
            self._next_look = now + (time.monotonic() - now) / _SHARE_OF_THE_TIME

    def note(self) -> None:
        if self._store is None or self._sources is None or self._changes:
            return
        if (record := self._sources.record()) != self._stored:
            self._store.write_sources(record)
            self._stored = record

    def _own_runs(self) -> list[Run]:
        return [run for run in self._ledger.runs if run.counts_as_call]

    def _what_changed(self) -> str:
        more = len(self._changes) - _NAMED_CHANGES
        return ", ".join(self._changes[:_NAMED_CHANGES]) + (f" and {more} more" * (more > 0))

    def _repeat(
        self, successes: list[Run], run_once: Callable[[Request], Run] | None
    ) -> tuple[Run, Run] | None:
        """A stored run and its repeat. One that this very simulator has made is not made again."""
        assert self._store is not None and self._sources is not None
        digest, by_index = self._sources.digest(), {run.index: run for run in successes}
        for repeat, made_by in self._store.repeats():
            if made_by == digest and repeat.outputs is not None and repeat.index in by_index:
                return by_index[repeat.index], repeat
        if run_once is None:
            return None
        stored = self._telling_run(successes)
        repeat = run_once(Request(stored.index, stored.x, stored.purpose))
        self._store.write_repeat(repeat, digest)
        self.repeats += 1
        return stored, repeat

    def _telling_run(self, successes: list[Run]) -> Run:
        """One in the posterior but off its peak, where a rescaled log likelihood is unchanged."""
        space = self._space
        values = space.training_data(successes, space.levels_of(space.joint.reference_draws))
        gap = values.log_likelihood.max() - values.log_likelihood
        return successes[int((gap - space.dim - 1).abs().argmin())]

    def _difference(self, stored: Run, repeat: Run) -> str:
        """In words, and empty if there is none that matters."""
        problem, old, new = self._space.problem, np.asarray(stored.outputs), repeat.outputs
        if new is None:
            return f"now fails ({repeat.error.strip().splitlines()[-1]})"
        if len(new) != len(old):
            return f"now gives {len(new)} values instead of {len(old)}"
        same = np.isclose(new, old, rtol=tuning.SAME_FORECAST, atol=0, equal_nan=True)
        if not problem.has_outputs:
            same = np.isclose(new, old, rtol=1e-12, atol=tuning.SAME_OUTPUTS / 10)
        elif problem.is_usable(new):
            same[~np.isnan(problem.observed)] = self._within_the_noise(stored, new)
        if same.all():
            return ""
        worst = int(np.where(same, -1.0, np.nan_to_num(np.abs(new - old), nan=np.inf)).argmax())
        where = f" as output {worst}" if problem.has_outputs else ""
        return f"now gives {new[worst]:.9g} instead of {old[worst]:.9g}{where}"

    def _within_the_noise(self, stored: Run, new: np.ndarray) -> bool:
        """For noise that is inferred, the run's own residuals cap what its prior expects."""
        space, old = self._space, np.asarray(stored.outputs)
        observed, present = space.problem.observed, ~np.isnan(space.problem.observed)
        std = space.problem.noise_std(space.levels_of(space.joint.reference_draws).cpu().numpy())
        change, misfit = ((new - old) / std)[present], ((old - observed) / std)[present]
        level = min(1.0, np.sqrt(np.mean(misfit**2))) if space.problem.level_priors else 1.0
        return bool(np.linalg.norm(change) <= tuning.SAME_OUTPUTS * level)
