"""Few runs, and still no mode missed that the prior makes easy to overlook."""

from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import LogNormal, Normal, Uniform

import gp_inverse as gi
from gp_inverse.learning.batches import Batches
from gp_inverse.learning.choosing.design import filling_the_gaps, reaching_the_tails
from gp_inverse.learning.choosing.profiles import profile_ends
from gp_inverse.learning.judging.stopping import EXPLORING, PLACING_THE_EDGE
from gp_inverse.learning.judging.validation import is_borne_out
from gp_inverse.numerics.randomness import CPU
from gp_inverse.surrogates.misfit import is_stuck
from scripts.benchmarks.problems import PROBLEMS
from scripts.benchmarks.rival_modes import two_peaks

TIMES = np.linspace(0, 5, 12)


def prior_of(marginals, **options):
    named = {f"x{index}": marginal for index, marginal in enumerate(marginals)}
    problem = gi.InverseProblem(np.sum, named, [0.0], gi.GaussianNoise(1.0), **options)
    return problem.free_prior(CPU)


@pytest.mark.parametrize("seed", range(5))
def test_the_first_runs_reach_both_tails_of_each_parameter(seed):
    prior = prior_of([LogNormal(0.0, 2.0), Uniform(3.0, 4.0)])
    x = reaching_the_tails(prior, prior.reference_draws[:0], 6, seed).numpy()
    shares = np.column_stack([stats.lognorm(2.0).cdf(x[:, 0]), x[:, 1] - 3])
    assert (shares.min(0) < 0.05).all() and (shares.max(0) > 0.95).all()
    assert len(np.unique(x, axis=0)) == 6


def test_gaps_are_filled_one_parameter_at_a_time_until_none_is_left():
    prior = prior_of([Normal(0.0, 1.0)] * 3)
    centre = torch.tensor([0.3, -0.2, 1.0], dtype=torch.float64)
    visited = centre[None]
    for _ in range(8):
        points = filling_the_gaps(prior, visited, centre)
        assert ((points != centre).sum(-1) == 1).all()
        visited = torch.cat([visited, points])
    assert not len(points)
    assert np.diff(np.sort(visited.numpy(), 0), axis=0).max() < 1.1


def test_no_gap_is_filled_against_the_constraint():
    prior = prior_of([Normal(0.0, 1.0)] * 2, constraint=lambda x: x[..., 0] < x[..., 1])
    centre = torch.tensor([0.0, 0.1], dtype=torch.float64)
    points = filling_the_gaps(prior, centre[None] + 0.5, centre)
    assert len(points) and (points[:, 0] < points[:, 1]).all()


@pytest.mark.parametrize("seed", [1, 8, 9])
@pytest.mark.long_after_the_first
def test_a_mode_beyond_a_kink_is_found(seed):
    def model(x):
        return np.hypot(x[0], 0.1) * np.exp(-0.4 * TIMES) + x[1] * TIMES / 5

    prior = Normal(torch.tensor([1.0, 0.0]), 1.0)
    problem = gi.InverseProblem(model, prior, model([0.7, 0.6]), gi.GaussianNoise(0.02))
    result = gi.solve(problem, max_calls=80, seed=seed, progress=False)
    lesser, greater = stats.norm(1, 1).pdf([-0.7, 0.7])
    assert result.converged
    share = (result.samples[:, 0] < 0).double().mean()
    assert share == pytest.approx(lesser / (lesser + greater), abs=0.04)


def test_a_linear_simulator_pays_only_for_its_design_and_its_test():
    result = gi.solve(gi.examples.gaussian(5), max_calls=60, seed=0, progress=False)
    assert result.converged and result.calls == (5 + 3) + gi.StopRule().fresh_runs


def test_the_best_run_is_near_the_best_fit_and_not_a_mere_draw():
    problem = gi.examples.gaussian(5)
    result = gi.solve(problem, max_calls=60, seed=1, progress=False)

    def misfit(x):
        return np.square((np.asarray(x) - problem.observed) / problem.noise.std).sum(-1)

    assert misfit(result.best_run.outputs) < np.quantile(misfit(result.samples), 0.02)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.long_after_the_first
@pytest.mark.thorough
def test_two_peaks_are_found_in_either_order(seed):
    benchmark = two_peaks(np.random.default_rng(0))
    result = gi.solve(benchmark.problem(), max_calls=150, seed=seed, progress=False)

    def error_in_weight(result):
        x = result.samples
        # The likelihood is the same in both modes, so the priors of the centres alone weigh them.
        distance = float((x[:, 0] - x[:, 1]).abs().mean())
        return abs((x[:, 0] < x[:, 1]).double().mean() - 1 / (1 + np.exp(-0.4 * distance)))

    # The default rule lets a marginal move by 0.18 standard deviations, which is 0.08 here.
    assert result.converged and error_in_weight(result) < 0.08
    finer = {"earlier_runs": result, "stop": gi.StopRule(max_error=0.2), "progress": False}
    assert error_in_weight(gi.solve(benchmark.problem(), max_calls=60, seed=seed, **finer)) < 0.05


def test_a_stalled_fit_looks_beyond_the_plateau_of_a_loose_parameter():
    def model(x):
        # Above -1 the second parameter does nothing, and the misfit is smooth and large.
        return x[0] * np.exp(-0.4 * TIMES) + np.sin(TIMES) / (1 + np.exp(-12 * (x[1] + 1.5)))

    problem = gi.InverseProblem(
        model, Normal(torch.zeros(2), 1.0), model([0.5, -1.6]), gi.GaussianNoise(0.02)
    )
    rng = np.random.default_rng(0)
    x = np.column_stack([np.linspace(-1, 1.5, 30), rng.uniform(-0.5, 2, 30)])
    x = x[np.argsort([np.square(model(row) - problem.observed).sum() for row in x])]
    result = gi.solve(
        problem, max_calls=80, seed=0, earlier_runs=(x, [model(row) for row in x]), progress=False
    )
    assert result.converged and not result.warnings
    assert result.samples.mean(0).tolist() == pytest.approx([0.5, -1.6], abs=0.01)


@pytest.mark.parametrize(
    ("chance", "stalled_for", "expected"),
    [(1e-6, 15, True), (1e-3, 15, False), (1e-3, 45, True), (0.3, 200, False)],
)
def test_a_doubtful_fit_gets_restarts_only_after_a_long_stall(chance, stalled_for, expected):
    count = 30
    problem = gi.InverseProblem(
        np.sum, Normal(torch.zeros(2), 1.0), np.zeros(count), gi.GaussianNoise(1.0)
    )
    misfits = stats.chi2.isf(chance, count) + np.r_[900.0, 0.0, np.ones(stalled_for)]
    x = np.random.default_rng(0).normal(size=(len(misfits), 2))
    outputs = np.sqrt(misfits / count)[:, None].repeat(count, 1)
    seen = []

    class Watching(gi.ResidualGP):
        def fit(self, data, memory, seed):
            seen.append(is_stuck(data))
            raise InterruptedError

    with pytest.raises(InterruptedError):
        gi.ActiveLearner(problem, method=Watching(), seed=0, earlier_runs=(x, outputs)).result()
    assert seen[0] == expected


def test_each_profile_follows_its_valley_until_the_misfit_would_double(monkeypatch):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(30, 3)) * [300.0, 100.0, 20.0] @ stats.ortho_group.rvs(3, 1, rng)
    observed, x, found = 3 * rng.normal(size=30), rng.normal(size=(25, 3)), []
    x[0], (misfit,), *_ = np.linalg.lstsq(matrix, observed)

    def stop_at_the_ends(fit, surrogate, posterior, runs):
        found.append(profile_ends(fit, posterior).numpy() - x[0])
        raise InterruptedError

    monkeypatch.setattr("gp_inverse.learning.rounds.survey", stop_at_the_ends)
    problem = gi.InverseProblem(
        lambda x: matrix @ x, Normal(torch.zeros(3), 1.0), observed, gi.GaussianNoise(1.0)
    )
    with pytest.raises(InterruptedError):
        gi.solve(problem, max_calls=4, seed=0, earlier_runs=(x, x @ matrix.T), progress=False)

    # A linear model's profiles are the lines along the columns of its covariance.
    columns = np.linalg.inv(matrix.T @ matrix) @ matrix.T
    lines = np.r_[-columns, columns] / np.linalg.norm(np.r_[columns, columns], axis=1)[:, None]
    changes = found[0] @ matrix.T
    along, excess = changes @ lines.T, (changes**2).sum(1)
    assert sorted(along.argmax(1)) == list(range(6))
    assert along.max(1) ** 2 == pytest.approx(excess, rel=0.01)
    assert (excess < 1.05 * misfit).all() and (excess > misfit / 4).all()


def test_batches_are_short_only_while_the_posterior_jumps_and_never_idle_a_worker():
    result = gi.solve(gi.examples.lynx_hare(), max_calls=17, seed=0, progress=False)
    assert [past.calls for past in result.history] == [9, 13, 15, 17]
    assert Batches.of(None, gi.ResidualGP(), 6).filling(3) == (6, 3, 3)
    assert Batches.of(4, gi.ResidualGP(), 6) == (4, 4, 4)
    assert Batches.of(None, gi.CGPMAP2(), 6) == (6, 6, 6)


def test_a_batch_that_only_explores_is_not_padded_with_posterior_draws():
    two_leads = SimpleNamespace(
        optima=[0, 1], promising=[], restart=[], history=[SimpleNamespace(change=0.0)]
    )
    default, stated = (Batches.of(size, gi.ResidualGP(), 70) for size in (None, 10))
    assert default.after(two_leads, [EXPLORING]) == 2
    assert default.filling(4).after(two_leads, [EXPLORING]) == 4
    assert default.after(two_leads, [EXPLORING, PLACING_THE_EDGE]) == 10
    assert stated.after(two_leads, [EXPLORING]) == 10


@pytest.mark.parametrize(
    ("changes", "tested_in", "expected"),
    [([], 2, True), ([0.0, 0.01], 2, True), ([0.3, 0.01], 2, False), ([0.0, 0.01], 3, False)],
)
def test_a_posterior_stays_borne_out_while_rounds_only_explore(changes, tested_in, expected):
    state = SimpleNamespace(
        confirmed=SimpleNamespace(number=1),
        history=[SimpleNamespace(change=change) for change in [np.nan, 1.0, *changes]],
        checks=torch.full((3, 5), tested_in),
    )
    assert is_borne_out(state) == expected


def test_the_search_goes_near_runs_that_responded_however_badly_they_fit():
    benchmark, rng = PROBLEMS["threshold"](np.random.default_rng(0)), np.random.default_rng(0)
    flat = np.c_[rng.normal(1.36, 0.1, 60), rng.lognormal(0, 0.5, 60), rng.uniform(5, 100, 60)]
    x = np.r_[flat, [[1.4, 1.0, 0.8], [1.5, 1.9, 0.2], [1.3, 0.9, 0.5]]]
    learner = gi.ActiveLearner(benchmark.problem(), seed=0, earlier_runs=(x, benchmark.model(x)))
    limits = learner.ask(20)[:, 2]
    assert [request.purpose for request in learner._study.ledger.pending] == ["prior"] * 20
    assert (limits < 4).sum() >= 8  # That is 4% of the prior.
