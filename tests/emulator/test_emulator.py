import copy
import io
import shutil

import gpytorch
import numpy as np
import pytest
import scipy.stats
import torch
from helpers import FORMAT_1, LIGHT, Decay, Linear, bumpy_data

import gp_inverse as gi
from gp_inverse.learning.fitting.space import Space
from gp_inverse.runs.records import Purpose, Run

AT = bumpy_data(200, 2, seed=1)[0] / 2


def waves(x):
    return torch.stack([(x[..., 0] + k * x[..., 1] / 3).sin() * 10.0**k for k in range(4)], -1)


def fitted(**options):
    x = bumpy_data(50, 2)[0]
    emulator = gi.Emulator(x, waves(x), **options)
    gi.fit_map(emulator)
    return emulator


def test_it_equals_the_matrix_normal_model_written_out(device):
    x = bumpy_data(15, 2)[0].numpy()
    outputs, kernel = waves(torch.tensor(x)).numpy(), gpytorch.kernels.RBFKernel()
    emulator = gi.Emulator(x, outputs, kernel=kernel, input_map=torch.nn.Identity()).to(device)

    def covariance(a, b):
        return np.exp(-0.5 * ((a[:, None] - b) ** 2).sum(-1) / kernel.lengthscale.item() ** 2)

    centre = outputs[((x - x.mean(0)) ** 2).sum(-1).argmin()]
    inverse = np.linalg.inv(covariance(x, x) + 1e-8 * np.eye(15))
    cross, changes = covariance(AT.numpy(), x), outputs - centre
    scales = np.diag(changes.T @ inverse @ changes) / 14
    variance = np.outer(1 + 1e-8 - (cross @ inverse * cross).sum(-1), scales)
    mean, std = emulator(AT)
    np.testing.assert_allclose(mean.cpu(), centre + cross @ inverse @ changes, 1e-6, 1e-6)
    np.testing.assert_allclose(std.cpu().square(), variance, 1e-4)


def test_its_marginal_likelihood_is_that_of_each_target_at_its_best_scale():
    x, gaps = bumpy_data(20, 2)[0], []
    emulator = gi.Emulator(x, waves(x), kernel=gpytorch.kernels.MaternKernel())
    for emulator.covar_module.lengthscale in (0.5, 2.0):
        # The GP is centred on a run, which takes one degree of freedom from each scale.
        matrix = emulator.covar_module(emulator.inputs).to_dense().detach() + 1e-8 * torch.eye(20)
        total = 0.0
        for target in emulator.targets.T:
            scale = (target @ matrix.inverse() @ target / 19).item()
            total += scipy.stats.multivariate_normal.logpdf(target, cov=scale * matrix.numpy())
            total += np.log(scale) / 2
        gaps.append(emulator.log_marginal_likelihood().item() - total)
    assert gaps[0] == pytest.approx(gaps[1], abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        dict,
        lambda: {"kernel": gpytorch.kernels.MaternKernel() * gpytorch.kernels.RBFKernel()},
        lambda: {"mean": gpytorch.means.ConstantMean()},
        lambda: {"mean": gpytorch.means.ConstantMean(batch_shape=torch.Size([4]))},
        lambda: {"mean": gpytorch.means.MultitaskMean(gpytorch.means.ConstantMean(), 4)},
    ],
)
def test_on_its_own_it_is_accurate_and_honest(options):
    mean, std = fitted(**options())(AT)
    assert ((mean - waves(AT)).abs().mean(0) < 0.01 * waves(AT).std(0)).all()
    assert ((mean - waves(AT)).abs() < 3 * std).double().mean() > 0.9


def test_a_mean_is_learnt_and_takes_over_far_from_the_runs():
    x = bumpy_data(60, 1)[0]
    mean, kernel = gpytorch.means.LinearMean(1), gpytorch.kernels.RBFKernel()
    kernel.raw_lengthscale.requires_grad_(False)
    emulator = gi.Emulator(x, 1e6 * (3 * x + 0.1 * (3 * x).sin()), kernel=kernel, mean=mean)
    gi.fit_map(emulator)
    assert emulator(torch.tensor([30.0]))[0].item() == pytest.approx(9e7, rel=0.05)


def test_an_output_is_learnt_from_the_runs_that_have_it():
    x = bumpy_data(60, 2)[0]
    outputs = waves(x)
    outputs[::4, 1], outputs[1:, 2], outputs[7] = torch.inf, torch.nan, torch.nan
    gi.fit_map(emulator := gi.Emulator(x, outputs))
    mean = emulator(AT)[0]
    assert mean[:, 2].isnan().all()
    assert (mean / waves(AT).std(0) - waves(AT) / waves(AT).std(0))[:, [0, 1, 3]].abs().max() < 0.05


@pytest.mark.thorough
def test_it_is_an_ordinary_module():
    emulator, other, file = fitted(), gi.Emulator(*bumpy_data(5, 2)), io.BytesIO()
    expected = emulator(AT)
    other(AT)
    other.load_state_dict(emulator.state_dict())
    torch.save(emulator, file)
    file.seek(0)
    for twin in (other, copy.deepcopy(emulator), torch.load(file, weights_only=False)):
        torch.testing.assert_close(twin(AT), expected)
    slopes = torch.func.vmap(torch.func.jacrev(lambda x: emulator(x)[0]))(AT)
    exact = torch.func.vmap(torch.func.jacrev(waves))(AT)
    assert ((slopes - exact).abs().mean((0, 2)) < 0.01 * exact.std((0, 2))).all()
    single = other.float()(AT.float().view(2, 100, 2))[0]
    torch.testing.assert_close(single, expected[0].float().view(2, 100, 4), rtol=0.01, atol=0.5)
    emulator.covar_module.kernels[0].lengthscale = 0.1
    assert emulator(AT)[1].mean() > 10 * expected[1].mean()


def test_chunks_change_nothing():
    x = AT.clone().requires_grad_()
    whole, chunked = (torch.stack(fitted(max_memory=size)(x)) for size in (2**28, 2**15))
    torch.testing.assert_close(whole, chunked, rtol=1e-4, atol=1e-3)
    assert torch.autograd.grad(chunked.sum(), x)[0].isfinite().all()


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda x: gi.Emulator(x, x[:-1]), r"outputs \(N, m\)"),
        (lambda x: gi.Emulator(x * torch.nan, x), "x holds NaN"),
        (lambda x: gi.Emulator(x[:1], x[:1]), "two runs"),
        (lambda x: gi.Emulator(x, x, kernel=gpytorch.kernels.RBFKernel), "GPyTorch's"),
        (lambda x: gi.Emulator(x, x, kernel=gpytorch.kernels.RBFKernel(3)), "2 inputs"),
        (lambda x: gi.Emulator(x, x)(x[:, :1]), r"\(\.\.\., 2\)"),
    ],
)
def test_misuse_is_explained(act, message):
    with pytest.raises(gi.InputError, match=message):
        act(AT[:5])


class Rough(gi.ResidualGP):
    def build_kernel(self, dim):
        return gpytorch.kernels.MaternKernel(ard_num_dims=dim)


@pytest.mark.parametrize("method", ["residual", Rough(), "cgpmap-ii"])
@pytest.mark.long_after_the_first
@pytest.mark.thorough
def test_every_study_has_one_that_predicts_unobserved_outputs_too(method, tmp_path):
    decay = Decay()
    decay.observed[-2:] = np.nan
    result = gi.solve(
        decay.problem(), method=method, max_calls=45, run_dir=tmp_path, seed=0, **LIGHT
    )
    x, loaded = result.samples[:300], gi.load(tmp_path).emulator
    exact = torch.tensor(decay.model(x.numpy()))
    for emulator in (result.emulator, loaded):
        mean, std = emulator(x)
        assert (mean - exact).abs().median() < 0.01
        assert ((mean - exact).abs() < 4 * std).double().mean() > 0.9
        assert emulator(torch.tensor([80.0, 0.01]))[1].mean() > 10 * std.median()
    assert (method != "residual") or loaded(x)[0].equal(result.emulator(x)[0])
    before = result.surrogate.log_likelihood(x)
    result.emulator.float()
    assert result.surrogate.log_likelihood(x).equal(before)


@pytest.mark.parametrize("has_result", [True, False])
def test_a_format_1_study_gets_a_refit(has_result, tmp_path):
    shutil.copytree(FORMAT_1, tmp_path, dirs_exist_ok=True)
    if not has_result:
        (tmp_path / "result.npz").unlink()
    mean = gi.load(tmp_path).emulator(torch.tensor([0.4, 0.6]))[0]
    np.testing.assert_allclose(mean, [1.0, -0.2, 0.8, 0.6], atol=0.01)


def test_a_bare_log_likelihood_has_none(tmp_path):
    result = gi.solve(gi.examples.ring(), max_calls=10, run_dir=tmp_path, **LIGHT)
    assert result.emulator is gi.load(tmp_path).emulator is None


def test_the_likelihood_on_top_has_the_moments_of_the_emulators_draws():
    """With one output, the emulator's mean and std fix the distribution of the misfit."""
    problem = gi.InverseProblem(np.sin, scipy.stats.norm(0, 4), [0.2], gi.GaussianNoise(0.3))
    result = gi.solve(problem, max_calls=6, seed=0, **LIGHT)
    x = torch.linspace(-9, 9, 19)[:, None]
    mean, std = (part[:, 0].numpy() for part in result.emulator(x))
    misfit = scipy.stats.ncx2(1, ((mean - 0.2) / std) ** 2, scale=(std / 0.3) ** 2)
    variance = (std / 0.3) ** 2
    forgiven = variance * 8 / (variance + 8)
    centre, sd = -(misfit.mean() - forgiven) / 2, misfit.std() / 2
    exact = scipy.stats.truncnorm.ppf(0.9, -np.inf, -centre / sd, centre, sd)
    np.testing.assert_allclose(result.surrogate.log_quantile(x, 0.9), exact, 1e-4, 1e-6)
    assert (centre + 1.28 * sd > 0).any()


def test_a_study_raises_its_bound_to_the_best_run_and_truncates_there():
    class Recorder(gi.CGPMAP2):
        def fit(self, data, memory, seed):
            assert data.upper_bound == data.log_likelihood.max() > problem.upper_bound
            return super().fit(data, memory, seed)

    linear = Linear(outputs=20)
    problem = linear.problem(noise=gi.GaussianNoise(100.0))
    fit = gi.solve(problem, method=Recorder(), max_calls=10, seed=0, **LIGHT).surrogate
    assert fit.log_likelihood(10 * AT).max() <= fit.model.train_targets.max()


def test_a_study_refits_afresh_if_the_last_rounds_hyperparameters_cannot_take_its_runs():
    problem = gi.examples.gaussian(2)
    space = Space(problem, torch.device("cpu"))
    x = np.random.default_rng(0).normal(size=(12, 2))
    runs = [Run(index, point, Purpose.PRIOR, point, "", 0.0) for index, point in enumerate(x)]
    data, method = space.training_data(runs, torch.zeros(0)), gi.ResidualGP()
    first = method.fit(data, {}, 1)
    broken = {"mode": torch.full_like(first.memory["mode"], -400.0)}
    torch.testing.assert_close(
        method.fit(data, broken, 1).log_likelihood(data.x), first.log_likelihood(data.x)
    )
