"""Running the cheap model: a study of its own first, and then wherever the fine study goes."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from gp_inverse.errors import InputError, SimulatorError
from gp_inverse.learning import tuning
from gp_inverse.learning.cheap.approximation import CorrectedApproximation
from gp_inverse.learning.cheap.outputs import CheapOutputs, DirectOutputs, EmulatedOutputs
from gp_inverse.learning.cheap.surrogate import CHEAP_RUNS, DROPPED, REASONS
from gp_inverse.learning.choosing.search import search_points
from gp_inverse.learning.companion import Companion
from gp_inverse.learning.fitting.fit import Fit
from gp_inverse.learning.fitting.space import Space
from gp_inverse.learning.judging.stopping import StopRule
from gp_inverse.learning.rounds import Rounds
from gp_inverse.learning.state import State
from gp_inverse.learning.study import Study
from gp_inverse.limits import MAX_RUNS, check_count, check_limit
from gp_inverse.numerics.global_generators import seeded_globals
from gp_inverse.numerics.randomness import derive_seed, make_generator, permutation
from gp_inverse.problem.batched import BatchedSimulator, batched_if_module
from gp_inverse.problem.inverse_problem import InverseProblem
from gp_inverse.result import Result
from gp_inverse.runs.records import Purpose, Request, Run
from gp_inverse.runs.runners import Runner, make_runner, run_alone
from gp_inverse.runs.store import Header, Store
from gp_inverse.smc.sampler import Sampler, SMCSettings
from gp_inverse.surrogates.interface import Memory, Surrogate
from gp_inverse.surrogates.residual import ResidualGP


def cheap_budget_of(problem: InverseProblem, method: Surrogate, stated: float | None) -> float:
    """The most cheap runs: infinite for direct calls, and 0 if no cheap model is to be used."""
    if stated is not None and stated != math.inf:
        check_limit("cheap calls", check_count("max_cheap_calls", stated, 0), MAX_RUNS)  # type: ignore[arg-type]
    if problem.cheap_simulator is None or stated == 0:
        return 0
    if not isinstance(method, ResidualGP):
        raise InputError(
            f"{method.name} cannot use a cheap model. Use method='residual', or max_cheap_calls=0."
        )
    least = 2 * method.default_initial_calls(problem.free_dim)
    if stated is not None and stated < least:
        raise InputError(
            f"max_cheap_calls={stated} is too few to emulate it: give {least} or more."
        )
    is_batched = isinstance(batched_if_module(problem.cheap_simulator), BatchedSimulator)
    return stated or (math.inf if is_batched else tuning.DEFAULT_CHEAP_CALLS)


class CheapModel(Companion):
    """`budget` is the most cheap runs, or infinite for a model that is called directly."""

    def __init__(
        self, space: Space, budget: float, store: Store | None, seed: int, smc: SMCSettings | None
    ) -> None:
        self._space, self._budget, self._store, self._smc = space, budget, store, smc
        self._seed, self._simulator = (
            derive_seed(seed, "cheap") % 2**32,
            space.problem.cheap_simulator,
        )
        assert self._simulator is not None
        self._direct = DirectOutputs(space, self._simulator)
        self._where: dict[str, Any] = {"workers": 1, "executor": None, "timeout": None}
        self._runner: Runner | None = None

    def run_on(self, **where: Any) -> None:
        self._where = where

    def close(self) -> None:
        if self._runner is not None:
            self._runner.close()
            self._runner = None
        if "_study" in vars(self) and self._study.store:
            self._study.store.close()

    def first_points(self, made: Tensor, count: int, initial: int, seed: int) -> Tensor:
        """A third of the design is from the cheap posterior. The rest fill the prior, and show
        whether the cheap model can be trusted to rule places out."""
        space, near = self._space, max(0, min(count, math.ceil(initial / 3) - len(made)))
        x = self._first_guess[len(made) : len(made) + near, : space.dim]
        if near == count:
            return x
        return torch.cat([x, search_points(space, torch.cat([made, x]), x[:0], count - near, seed)])

    def before_round(self, runs: Sequence[Run], last: tuple[State, Fit] | None) -> Memory:
        """Run it at the fine runs' points, and over the posterior while its emulator is unsure."""
        if last is not None and DROPPED in last[0].memory:
            return {}
        used = int(last[0].memory[CHEAP_RUNS]) if last else 0
        points = self._first_guess if last is None else last[0].search
        if not used and self._can_be_called and not self._fails_around(points):
            return {CHEAP_RUNS: points.new_zeros(())}
        wanted = [run.x for run in runs if self._space.succeeded(run)]
        if last is not None:  # Where the fine study would explore, the cheap model looks first.
            leads = torch.cat([last[0].optima, last[0].promising])[: tuning.CHEAP_LEADS]
            wanted += list(self._space.full(leads[:, : self._space.dim]).cpu().numpy())
        may_grow = used < 2 * tuning.most_exploring_runs(self._space.dim)
        if not used or (last is not None and may_grow and self._is_unsure(last[1], points)):
            count = max(
                tuning.CHEAP_RUNS_PER_PARAMETER * self._space.dim, used // tuning.CHEAP_GROWTH
            )
            wanted += list(self._space.full(points[-count:, : self._space.dim]).cpu().numpy())
        self._explore()
        self._run(self._study.ledger.pending)
        known = {run.x.tobytes() for run in self._study.ledger.runs}
        new = {key: x for x in wanted if (key := x.tobytes()) not in known}
        affordable = list(new.values())[: self._spare()]
        self._run(self._study.ledger.request((x, Purpose.POSTERIOR) for x in affordable))
        return {CHEAP_RUNS: points.new_tensor(len(self._study.ledger.runs))}

    def least_runs(self, state: State | None) -> int:
        is_dropped = state is not None and DROPPED in state.memory
        return ResidualGP().default_initial_calls(self._space.dim) if is_dropped else 0

    def described(self, result: Result, state: State | None) -> dict[str, Any]:
        calls = self._direct.calls + (self._study.calls if self._is_emulated else 0)
        if state is None:
            return {"cheap_calls": calls}
        warnings = list(result.warnings)
        if DROPPED in state.memory:
            warnings.append(f"The cheap model was dropped: {REASONS[int(state.memory[DROPPED])]}.")
        alone = self._space.full(self._posterior[:, : self._space.dim]).cpu().numpy()
        return {"cheap_calls": calls, "cheap_samples": alone, "warnings": warnings}

    def outputs(self, runs: int, centre: Tensor, levels: Tensor, memory: Memory) -> CheapOutputs:
        if not runs:
            return self._direct
        usable = self._study.rounds.screened(self._study.ledger.runs[:runs])
        return EmulatedOutputs(
            self._space, usable, centre, levels, memory, derive_seed(self._seed, runs)
        )

    def warm_start(self, runs: int) -> Tensor | None:
        """In few dimensions the sampler starts from the prior, which keeps modes in balance."""
        is_costly = not runs and self._space.dim >= tuning.WARM_START_DIMENSIONS
        return self._posterior if is_costly else None

    @property
    def unstored(self) -> Any:
        return None if math.isfinite(self._budget) else self._simulator

    @property
    def _is_emulated(self) -> bool:
        return "_study" in vars(self) or bool(
            self._store and (self._store.folder / "cheap").exists()
        )

    @cached_property
    def _study(self) -> Study:
        problem, store = self._space.problem.with_simulator(self._simulator), None
        if self._store:
            store = Store(self._store.folder / "cheap", problem.names, problem.output_size)
            store.write_header(Header(problem.names, problem.output_size, self._seed))
        method, space = ResidualGP(), Space(problem, self._space.device)
        sizes = method.default_initial_calls(space.dim), method.default_batch_size(space.dim)
        study = Study(Rounds(space, method, StopRule(), self._smc, self._seed), store, *sizes, True)
        where = {name: self._where[name] for name in ("executor", "timeout")}
        try:
            run_once = partial(run_alone, self._simulator, seed=self._seed, **where)
            study.provenance.settle(run_once, self._limit - study.calls, study.state)
        except BaseException:
            if store:
                store.close()
            raise
        return study

    @property
    def _limit(self) -> int:
        return int(self._budget) if math.isfinite(self._budget) else tuning.DEFAULT_CHEAP_CALLS

    def _spare(self) -> int:
        return max(0, self._limit - self._study.calls)

    @cached_property
    def _can_be_called(self) -> bool:
        """One that fails in places or scatters is emulated, which bridges both."""
        if math.isfinite(self._budget):
            return False
        x = self._space.parameters.sample(tuning.CHEAP_PROBES, self._seed)
        try:
            with seeded_globals(self._seed):
                first, second = self._direct(x), self._direct(x)
        except InputError:
            raise
        except Exception:  # One point can fail a whole batch.
            return False
        failing = 1 - first.isfinite().all(-1).double().mean()
        return bool(failing <= tuning.RARE_FAILURES) and first.allclose(second, equal_nan=True)

    def _fails_around(self, points: Tensor) -> bool:
        prior = self._space.parameters
        free = prior.to_free(points[: tuning.CHEAP_PROBES, : self._space.dim])
        x = prior.from_free(free + (free.roll(1, 0) - free.roll(2, 0)) / 2)[0]
        return bool(1 - self._direct(x).isfinite().all(-1).double().mean() > tuning.RARE_FAILURES)

    def _is_unsure(self, fit: Fit, points: Tensor) -> bool:
        assert isinstance(fit.approximation, CorrectedApproximation)
        errors = fit.approximation.error_covariances(points[: tuning.TREND_DRAWS])[1]
        allowed = tuning.CHEAP_ERROR_SHARE * StopRule().error_limit(self._space.dim)
        return bool(errors.diagonal().mean() - errors.mean() > allowed**2)

    @cached_property
    def _first_guess(self) -> Tensor:
        """Its own posterior, unless it misses the data by so much that the prior says more."""
        posterior = self._posterior
        fit = None if self._can_be_called else self._study.latest_fit()
        if fit is not None and (fit.relative_misfit or 0) > tuning.FAR_OFF:
            return self._space.joint.reference_draws
        return posterior

    @cached_property
    def _posterior(self) -> Tensor:
        """(n, d + g) draws of what the cheap model alone concludes."""
        if not self._can_be_called:
            self._explore()
            state = self._study.state
            return (
                self._space.joint.reference_draws if state is None else state.latest.points[:2000]
            )
        space, key = self._space, repr((self._space.fingerprint(), self._seed))
        key += (
            self._direct(space.parameters.reference_draws[:2])
            .cpu()
            .numpy()
            .astype("f4")
            .tobytes()
            .hex()[:400]
        )
        if (stored := self._store and self._store.derived("cheap-posterior")) and stored[
            "key"
        ] == key:
            return space.tensor(stored["points"])

        def log_likelihood(points: Tensor) -> Tensor:
            return space.log_likelihood(
                self._direct(points[:, : space.dim]), points[:, space.dim :]
            )

        settings = self._smc or SMCSettings(max_sweeps=1)
        sampler = Sampler(space.joint, settings, self._seed)
        cloud = sampler.temper(sampler.from_prior(), log_likelihood)
        cloud = sampler.refine(
            cloud, 2000, chains=settings.chains, max_thinning=tuning.ROUND_THINNING
        )
        points = sampler.points(cloud)
        points = points[permutation(len(points), make_generator(self._seed, space.device))[:2000]]
        if self._store:
            self._store.write_derived(
                "cheap-posterior", {"key": key, "points": points.cpu().numpy()}
            )
        return points

    def _explore(self) -> None:
        """Its own study, which has half of the budget. The checkpoint says if that is over."""
        study = self._study
        while not self._has_explored():
            self._run(study.ledger.pending)
            if not study.unseen_runs() or study.state is None:
                if study.has_only_failed():
                    raise SimulatorError(f"In the cheap model: {study.give_up()}")
                size = max(
                    study.batch_size, self._where["workers"], study.calls // tuning.CHEAP_BATCHES
                )
                if not (count := min(study.missing_initial_calls() or size, self._spare())):
                    return
                self._run(study.request(count))
            study.update(early=not self._spare())

    def _has_explored(self) -> bool:
        if (state := self._study.state) is None:
            return False
        calls, limit = state.history[-1].calls, tuning.most_exploring_runs(self._space.dim)
        # A biased model cannot fit the data, and restarts will not change that.
        has_stalled = len(state.restart) > 0 and calls >= limit // tuning.STALLED_SHARE
        return has_stalled or calls >= min(self._limit // 2, limit) or not self._study.objections()

    def _run(self, requests: Sequence[Request]) -> None:
        if self._runner is None:
            self._runner = make_runner(
                self._simulator, self._study.record, self._seed, **self._where
            )
        self._runner.start(requests)
        try:
            while self._runner.in_flight:
                self._runner.collect()
        except InputError as error:
            raise InputError(f"In the cheap model: {error}") from error
        self._study.provenance.after_runs()
