"""A study's state over time: when a round is due, and keeping what it found."""

import math
from dataclasses import replace

import numpy as np

from gp_inverse.errors import InputError, SimulatorError
from gp_inverse.learning import tuning
from gp_inverse.learning.choosing.selection import Chooser
from gp_inverse.learning.concluding import stored_result
from gp_inverse.learning.concluding.conclusion import tabulate, with_posterior
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.rounds import Rounds
from gp_inverse.learning.state import Snapshot, State
from gp_inverse.numerics.autodiff import plain_tensors
from gp_inverse.numerics.randomness import derive_seed
from gp_inverse.result import CONVERGED, UNFINISHED, Result, empty_samples
from gp_inverse.runs.ledger import Ledger
from gp_inverse.runs.records import Purpose, Request, Run
from gp_inverse.runs.store import Store

# The version that fixed the checkpoint's layout. One of another layout is ignored.
_CHECKPOINT_VERSION = "0.1.0"


class Study:
    """The machinery under `ActiveLearner` and `solve`. Only `record` may be called from threads."""

    def __init__(
        self,
        rounds: Rounds,
        store: Store | None,
        initial_calls: int,
        batch_size: int,
        adaptive: bool,
    ) -> None:
        self.rounds, self.space, self.store = rounds, rounds.space, store
        self.initial_calls, self.batch_size, self._adaptive = initial_calls, batch_size, adaptive
        self.ledger = Ledger(store)
        identity = [
            _CHECKPOINT_VERSION,
            rounds.surrogate.identity(),
            rounds.seed,
            self.space.fingerprint(),
        ]
        self._fingerprint = repr(identity)
        stored = store.derived("checkpoint") if store else None
        self.state = State.from_arrays(stored or {}, self._fingerprint, self.space.device)
        self._fit: Fit | None = None

    @property
    def calls(self) -> int:
        return sum(run.counts_as_call for run in self.ledger.runs)

    def unseen_runs(self) -> list[Run]:
        """The finished runs that the latest round has not used."""
        seen = set(self.state.latest.runs if self.state else ())
        return [run for run in self.ledger.runs if run.index not in seen]

    def missing_initial_calls(self) -> int:
        runs, pending = self.ledger.snapshot()
        return max(0, self.initial_calls - len(self.space.within_prior(runs)) - len(pending))

    def check_budget(self, max_calls: int) -> None:
        if self.state is None and self.calls + self.missing_initial_calls() > max_calls:
            raise InputError(
                f"max_calls={max_calls} is below the initial design of {self.initial_calls} runs. "
                "Raise max_calls, or lower initial_calls."
            )

    def forget_rounds(self) -> None:
        """For when a run that they were fitted to turns out to be wrong."""
        if self.store:
            self.store.write_derived("checkpoint", {})
        self.state = self._fit = None

    def objections(self) -> list[str]:
        """Against the latest round. There are none once it has converged."""
        if self.state is None:
            return ["there has been no round yet"]
        return self.rounds.rule.objections(self.state.history, self.space.dim)

    def record(self, run: Run) -> None:
        problem = self.space.problem
        if run.outputs is None or len(run.outputs) == problem.output_size:
            self.ledger.add(run)
            return
        message = problem.length_mismatch(len(run.outputs))
        if len(run.outputs) == 1 and not np.isfinite(run.outputs[0]):
            message = "The run gave NaN or infinity."
        elif not any(map(self.space.succeeded, self.ledger.runs)):
            if self.store:
                self.store.write_run(run, set_aside=True)
            raise InputError(message)
        # Among good runs, one of the wrong length is a solver that stopped half way.
        self.ledger.add(replace(run, outputs=None, error=message))

    def has_only_failed(self, enough: int = tuning.FIRST_FAILURES) -> bool:
        runs = self.ledger.runs
        return len(runs) >= enough and not any(map(self.space.succeeded, runs))

    def give_up(self) -> SimulatorError:
        """The error for a simulator that has never worked. Its runs will not mislead a resume."""
        runs = self.ledger.runs
        self.ledger.set_aside(runs)
        first = next((run for run in runs if run.error), runs[0])
        point = dict(zip(self.space.problem.names, first.x.tolist()))
        return SimulatorError(
            f"The first {len(runs)} runs all failed. At {point}:\n"
            f"{first.error or 'The simulator returned NaN or infinity.'}"
        )

    def update(self, *, early: bool = False) -> bool:
        """Make a round if there are new runs, and say whether there was one.

        `early` does not wait for the initial design to finish.
        """
        runs = self.ledger.runs
        usable = self.space.within_prior(runs)
        successes = sum(map(self.space.succeeded, usable))
        enough = len(usable) >= self.initial_calls and 2 * successes >= self.initial_calls
        if successes < 2 or not (enough or early) or not self.unseen_runs():
            return False
        with plain_tensors():
            last = None if self.state is None else (self.state, self._fit_of(self.state.latest))
            self.state, self._fit = self.rounds.advance(last, runs)
        if self.store:
            self.store.write_derived("checkpoint", self.state.to_arrays(self._fingerprint))
        return True

    def request(self, count: int) -> list[Request]:
        """New points from the latest round, which are stored as pending."""
        (runs, pending), first = self.ledger.snapshot(), self.ledger.next_index
        seed = derive_seed(self.rounds.seed, "ask", first)
        if self.state is None or not self._adaptive or len(runs) < self.initial_calls:
            draws = self.space.parameters.sample(count, seed).cpu().numpy()
            return self.ledger.request((x, Purpose.PRIOR) for x in draws)
        seen = set(self.state.latest.runs)
        asked: list[Run | Request] = [*runs, *pending]
        unseen = self.space.within_prior([run for run in asked if run.index not in seen])
        with plain_tensors():
            fit = self._fit_of(self.state.latest)
            chooser = Chooser(self.state, fit, self.space.inputs(unseen), seed)
            explores = self.rounds.surrogate.explores_throughout
            return self.ledger.request(
                chooser.choose(range(first, first + count), self.objections(), explores)
            )

    def result(self, otherwise: str = UNFINISHED, *, quick: bool = False) -> Result:
        """The latest answer, which is also stored. `otherwise` is why it did not converge."""
        problem, runs, objections = self.space.problem, self.ledger.runs, self.objections()
        converged = not objections and not self.unseen_runs()
        warnings = []
        if converged and not self.rounds.rule.validate:
            warnings.append(
                "It stopped by the paper's rule, which looks only at the change between rounds."
            )
        if outside := len(runs) - len(self.space.within_prior(runs)):
            warnings.append(f"{outside} runs lie outside the prior's support, and were not used.")
        result = Result(
            samples=empty_samples(problem.dim),
            names=list(problem.names),
            noise_samples={},
            calls=sum(run.counts_as_call for run in runs),
            converged=converged,
            stop_reason=CONVERGED if converged else otherwise,
            log_evidence=math.nan,
            accuracy=math.nan,
            history=[],
            method=self.rounds.surrogate.name,
            seed=self.rounds.seed,
            runs=tabulate(runs, problem.dim, problem.observed, problem.output_size),
            objections=objections,
            warnings=warnings,
            prior_samples=self.space.joint.reference_draws[:2000].cpu().numpy().copy(),
            observations=problem.observed.copy(),
        )
        if self.state is not None:
            with plain_tensors():
                result = with_posterior(result, self.state, self._fit_of, quick=quick)
        if self.store:
            self.store.write_derived("result", stored_result.to_arrays(result))
        return result

    def _fit_of(self, snapshot: Snapshot) -> Fit:
        if self.state is None or snapshot is not self.state.latest:
            return self.rounds.refit(snapshot, self.ledger.runs)
        if self._fit is None:
            self._fit = self.rounds.refit(snapshot, self.ledger.runs)
        return self._fit
