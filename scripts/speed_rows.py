"""The comparisons of benchmark_speed.py. Each returns rows of (work, peer, ours, theirs, note)."""

import copy
import inspect
import json
import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import gpytorch
import numpy as np
import pyro
import torch
from pyro.ops.stats import effective_sample_size

import gp_inverse as gi
from gp_inverse.examples import predator_prey
from gp_inverse.examples.analytic import gaussian_posterior
from gp_inverse.gp.hyperparameters import Hyperparameters
from gp_inverse.numerics.minimise import value_and_gradient
from make_references import true_log_likelihood

Row = tuple[str, str, float, float, str]


@dataclass(frozen=True)
class Bench:
    device: torch.device
    quick: bool
    peers: Path

    def size(self, full: int) -> int:
        return max(4, full // 25) if self.quick else full

    def seconds(self, *functions: Callable[[], Any], repeats: int = 9) -> list[float]:
        """The median time of each. They take turns, so a change in the machine's load hits all."""
        times: list[list[float]] = [[] for _ in functions]
        for _ in range(1 + (1 if self.quick else repeats)):
            for function, found in zip(functions, times):
                started = time.perf_counter()
                function()
                if self.device.type == "cuda":
                    torch.cuda.synchronize()
                found.append(time.perf_counter() - started)
        return [median(found[1:]) for found in times]

    def normal(self, *shape: int, seed: int = 0) -> torch.Tensor:
        return torch.from_numpy(np.random.default_rng(seed).standard_normal(shape)).to(self.device)

    def data(self, runs: int, dim: int) -> tuple[torch.Tensor, torch.Tensor]:
        x = self.normal(runs, dim)
        return x, -50 * ((x @ self.normal(dim, dim, seed=1) / dim**0.5).tanh() - 0.3).square().sum(-1) - dim

    def model(self, runs: int, dim: int, draws: int = 0) -> gi.ConstrainedGP:
        """At its mode. Draws are scattered about that, since only their number affects the time."""
        model = gi.ConstrainedGP(*self.data(runs, dim), upper_bound=-dim)
        gi.fit_map(model, max_evaluations=15)
        if draws:
            mode = Hyperparameters(model).vector()
            model.hyperparameter_draws = mode + 0.15 * self.normal(draws, len(mode))
        return model

    def ask_peer(self, **task: Any) -> dict:
        threads = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"], str(torch.get_num_threads()))
        command = [self.peers, Path(__file__).with_name("speed_peers.py")]
        done = subprocess.run(command, input=json.dumps(task), stdout=subprocess.PIPE, text=True, check=True, env=os.environ | threads)
        return json.loads(done.stdout.splitlines()[-1])


class StockGP(gpytorch.models.ExactGP):
    """The same model in plain GPyTorch, on scaled data, starting from `ours`'s hyperparameters."""

    def __init__(self, ours: gi.ConstrainedGP) -> None:
        covariance, noise, targets = ours.scaled_system()
        gamma, kernels = gpytorch.priors.GammaPrior, gpytorch.kernels
        likelihood = gpytorch.likelihoods.GaussianLikelihood(gamma(1.0, 1e8), gpytorch.constraints.Positive())
        super().__init__(covariance.train_x, targets[:, 0], likelihood)
        shape = kernels.RBFKernel(ard_num_dims=len(ours.input_scale), lengthscale_prior=gamma(1.0, 0.1))
        self.kernel = kernels.ScaleKernel(shape, outputscale_prior=gamma(1.0, 10.0))
        self.to(targets)
        likelihood.noise, self.kernel.outputscale = noise.detach(), ours.covar_module.outputscale.detach()
        shape.lengthscale = ours.covar_module.base_kernel.lengthscale.detach()

    def forward(self, x: torch.Tensor) -> gpytorch.distributions.MultivariateNormal:
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(x.shape[:-1]), self.kernel(x))


def exact() -> Any:
    """Above 800 points stock GPyTorch is otherwise approximate, and here far off."""
    return gpytorch.settings.fast_computations(False, False, False)


@torch.no_grad()
def prediction(bench: Bench) -> list[Row]:
    x, rows = bench.normal(bench.size(3000), 30, seed=2), []
    for runs in (1000, 300):
        model = bench.model(bench.size(runs), 30)
        stock, left, right = StockGP(model).eval(), bench.normal(len(x), bench.size(runs)), bench.normal(*[bench.size(runs)] * 2)

        def by_stock(stock: StockGP = stock) -> Any:
            with exact():
                found = stock(x)
                return found.mean, found.variance

        ours, product, theirs = bench.seconds(lambda m=model: m.log_quantile(x), lambda a=left, b=right: a @ b, by_stock)
        work = f"Quantile at 3000 points; {runs} runs, 30-D"
        rows += [(work, "one dense 3000 x 1000 x 1000 product", ours, product, "")] * (runs == 1000)
        rows += [(work, "stock GPyTorch mean and variance", ours, theirs, "")]
    return rows


@torch.no_grad()
def mixture(bench: Bench) -> list[Row]:
    x, draws = bench.normal(bench.size(3000), 30, seed=2), bench.size(100)
    single, many = (bench.model(bench.size(300), 30, count) for count in (0, draws))
    times = bench.seconds(lambda: many.log_quantile(x), lambda: [single.log_quantile(x) for _ in range(draws)], repeats=5)
    return [("CFBGP, 100 draws, 300 runs", "100 single predictions", *times, "")]


def gradient(bench: Bench) -> list[Row]:
    model = bench.model(bench.size(1000), 30)
    hyperparameters, stock = Hyperparameters(model), StockGP(model).train()
    objective, mode = gpytorch.ExactMarginalLogLikelihood(stock.likelihood, stock), hyperparameters.vector()

    def by_stock() -> None:
        with exact():
            objective(stock(*stock.train_inputs), stock.train_targets).backward()

    times = bench.seconds(lambda: value_and_gradient(hyperparameters.potential, mode), by_stock)
    return [("Hyperparameter value and gradient; 1000 runs, 30-D", "stock GPyTorch", *times, "")]


def nuts(bench: Bench) -> list[Row]:
    """Seconds per effective sample of the worst-mixed hyperparameter, warm-up included."""
    (x, y), count = bench.data(bench.size(200), 10), bench.size(100)
    earlier = gi.ConstrainedGP(x[: len(x) * 19 // 20], y[: len(x) * 19 // 20], upper_bound=-10)
    gi.fit_nuts(earlier, count, seed=0)
    ours, theirs = [], []
    for seed in range(1 if bench.quick else 3):
        model, started = copy.deepcopy(earlier), time.perf_counter()
        model.set_train_data(x, y)
        size = gi.fit_nuts(model, count, seed=seed)["effective_sample_size"]
        ours.append((time.perf_counter() - started) / size)
        theirs.append(_pyro_recipe(StockGP(model), count, seed))
    return [("A later CFBGP round's NUTS; 200 runs, 10-D", "GPyTorch's Pyro recipe", median(ours), median(theirs), "seconds per effective sample")]


def _pyro_recipe(stock: StockGP, count: int, seed: int) -> float:
    def model() -> None:
        with exact():
            sampled = stock.pyro_sample_from_prior()
            pyro.sample("obs", sampled.likelihood(sampled(*stock.train_inputs)), obs=stock.train_targets)

    pyro.set_rng_seed(seed)
    kernel = pyro.infer.NUTS(model, max_tree_depth=10 if count >= 100 else 2)
    chain = pyro.infer.MCMC(kernel, num_samples=count, warmup_steps=count, disable_progbar=True)
    started = time.perf_counter()
    chain.run()
    seconds = time.perf_counter() - started
    draws = torch.cat([values.reshape(count, -1).log() for values in chain.get_samples().values()], -1)
    sizes = effective_sample_size(draws[None]).nan_to_num(1.0)
    return seconds / float(torch.where(sizes < 0, count, sizes).clamp(1, count).min())


def smc(bench: Bench) -> list[Row]:
    """`particles` gets longer chains until its error is no larger than ours at the defaults."""
    matrix = 5 * bench.normal(30, 30)
    observed = matrix @ bench.normal(30, seed=1)
    precision = (matrix.T @ matrix).cpu().numpy() + np.eye(30)
    exact_mean = np.linalg.solve(precision, (matrix.T @ observed).cpu().numpy())

    def divergence(mean: Any, covariance: Any) -> float:
        ratio, offset = precision @ np.array(covariance), np.array(mean) - exact_mean
        return (ratio.trace() + offset @ precision @ offset - 30 - np.linalg.slogdet(ratio)[1]) / 2

    prior, ours = torch.distributions.Normal(torch.zeros(30), 1.0), []
    for seed in range(3):
        started = time.perf_counter()
        draws = gi.sample_smc(lambda x: -0.5 * (x @ matrix.T - observed).square().sum(-1), prior, seed=seed, device=bench.device).samples.cpu().numpy()
        ours.append((time.perf_counter() - started, divergence(draws.mean(0), np.cov(draws.T))))
    seconds, error = np.median(ours, 0)
    for length in (100, 200, 400, 800, 1600, 3200):
        found = bench.ask_peer(peer="particles", matrix=matrix.tolist(), observed=observed.tolist(), chains=500, length=length, seed=0)
        if (their_error := divergence(found["mean"], found["covariance"])) <= error:
            break
        last_worse = f"; at half that length, {found['seconds']:.0f} s and KL {their_error:.3f}"
    note = f"KL {error:.3f} against {their_error:.3f} from 500 chains of {length}{last_worse if length > 100 else ''}"
    return [("SMC on a 30-D correlated Gaussian", "`particles`, waste-free", seconds, found["seconds"], note)]


def divergence(bench: Bench) -> list[Row]:
    a, b = bench.normal(bench.size(5000), 30), 0.2 + 1.1 * bench.normal(bench.size(5000), 30, seed=1)

    def overlap(p: torch.Tensor, q: torch.Tensor) -> torch.Tensor:
        width = (2 * (p.var() + q.var()) * len(p) ** -0.4).sqrt()
        return sum((part[:, None] - q / width).square_().neg_().exp_().sum() for part in (p / width).split(50)) / width

    started = time.perf_counter()
    pairwise = max(float(-(overlap(p, q) / (overlap(p, p) * overlap(q, q)).sqrt()).log()) for p, q in zip(a.T, b.T))
    theirs, (ours,) = time.perf_counter() - started, bench.seconds(lambda: gi.cs_divergence(a, b))
    return [("Divergence, 5000 x 30", "the pairwise sum", ours, theirs, f"they differ by {abs(pairwise - gi.cs_divergence(a, b)):.0e}")]


def whole_solve(bench: Bench) -> list[Row]:
    gaussian, lynx = gi.examples.gaussian(), gi.examples.lynx_hare()
    mean, sd = gaussian_posterior(gaussian)
    logs = np.array([[prior.loc.item(), prior.scale.item()] for prior in lynx.prior.values()])
    reference = gi.sample_smc(lambda x: true_log_likelihood(lynx, x), lynx.prior, seed=0, settings=gi.SMCSettings(chains=500)).samples
    cases = [
        ("10-D Gaussian", gaussian, mean + sd * bench.normal(20_000, 10).cpu().numpy(), np.array([[0.0, 1.0]] * 10)),
        ("lynx and hare", lynx, reference, logs),
    ]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        # The peers' environment has no torch, so it gets the simulator's source alone.
        source = Path(folder, "simulator.py")
        imports = "import math\nimport numpy as np\nfrom scipy.integrate import odeint"
        source.write_text(f"{imports}\nPELTS = {predator_prey.PELTS}\n{inspect.getsource(lynx.simulator)}")
        for name, problem, truth, prior in cases:
            ours, theirs = [], []
            for seed in range(3):
                started = time.perf_counter()
                result = gi.solve(problem, max_calls=400, seed=seed, progress=False, device=bench.device)
                ours.append((time.perf_counter() - started, result.calls, gi.cs_divergence(result.samples, truth)))
                found = bench.ask_peer(
                    peer="pyvbmc",
                    centre=prior[:, 0].tolist(),
                    scale=prior[:, 1].tolist(),
                    logarithmic=problem is lynx,
                    file=str(source) if problem is lynx else None,
                    function="log_populations",
                    observed=problem.observed.tolist(),
                    std=problem.noise.std,
                    seed=seed,
                )
                theirs.append((found["seconds"], found["calls"], gi.cs_divergence(found["draws"], truth)))
            (seconds, calls, error), (their_seconds, their_calls, their_error) = np.median([ours, theirs], 1)
            note = f"{calls:.0f} calls and CS {error:.4f} against {their_calls:.0f} and {their_error:.4f}"
            rows.append((f"Whole solve: {name}", "PyVBMC", seconds, their_seconds, note))
    return rows


WITHOUT_PEERS = [prediction, mixture, gradient, nuts, divergence]
WITH_PEERS = [smc, whole_solve]
