"""Comparisons with `particles` and PyVBMC, whose side is in peers.py."""

import inspect
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch

import gp_inverse as gi
from gp_inverse.examples import predator_prey
from gp_inverse.examples.analytic import gaussian_posterior
from scripts.benchmarks.speed.bench import Bench, Row
from scripts.paper.references import true_log_likelihood

PYVBMC_BATCH = 5  # its default, which both then have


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
        draws = (
            gi.sample_smc(
                lambda x: -0.5 * (x @ matrix.T - observed).square().sum(-1),
                prior,
                seed=seed,
                device=bench.device,
            )
            .samples.cpu()
            .numpy()
        )
        ours.append((time.perf_counter() - started, divergence(draws.mean(0), np.cov(draws.T))))
    seconds, error = np.median(ours, 0)
    last_worse = ""
    for length in (100, 200, 400, 800, 1600, 3200):
        found = bench.ask_peer(
            peer="particles",
            matrix=matrix.tolist(),
            observed=observed.tolist(),
            chains=500,
            length=length,
            seed=0,
        )
        if (their_error := divergence(found["mean"], found["covariance"])) <= error:
            break
        last_worse = f"; at half that length, {found['seconds']:.0f} s and KL {their_error:.3f}"
    note = f"KL {error:.3f} against {their_error:.3f} from 500 chains of {length}{last_worse}"
    return [
        (
            "SMC on a 30-D correlated Gaussian",
            "`particles`, waste-free",
            seconds,
            found["seconds"],
            note,
        )
    ]


def whole_solve(bench: Bench) -> list[Row]:
    gaussian, lynx = gi.examples.gaussian(), gi.examples.lynx_hare()
    mean, sd = gaussian_posterior(gaussian)
    logs = np.array([[prior.loc.item(), prior.scale.item()] for prior in lynx.prior.values()])
    reference = gi.sample_smc(
        lambda x: true_log_likelihood(lynx, x),
        lynx.prior,
        seed=0,
        settings=gi.SMCSettings(chains=500),
    ).samples
    cases = [
        (
            "10-D Gaussian",
            gaussian,
            mean + sd * bench.normal(20_000, 10).cpu().numpy(),
            np.array([[0.0, 1.0]] * 10),
        ),
        ("lynx and hare", lynx, reference, logs),
    ]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        # The peers' environment has no torch, so it gets the simulator's source alone.
        source = Path(folder, "simulator.py")
        imports = "import math\nimport numpy as np\nfrom scipy.integrate import odeint"
        source.write_text(
            f"{imports}\nPELTS = {predator_prey.PELTS}\n{inspect.getsource(lynx.simulator)}"
        )
        for name, problem, truth, prior in cases:
            ours, theirs = [], []
            for seed in range(3):
                started = time.perf_counter()
                result = gi.solve(
                    problem,
                    max_calls=400,
                    batch_size=PYVBMC_BATCH,
                    seed=seed,
                    progress=False,
                    device=bench.device,
                )
                ours.append(
                    (
                        time.perf_counter() - started,
                        result.calls,
                        gi.cs_divergence(result.samples, truth),
                    )
                )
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
                theirs.append(
                    (found["seconds"], found["calls"], gi.cs_divergence(found["draws"], truth))
                )
            (seconds, calls, error), (their_seconds, their_calls, their_error) = np.median(
                [ours, theirs], 1
            )
            note = f"{calls:.0f} calls and CS {error:.4f}"
            note += f" against {their_calls:.0f} and {their_error:.4f}"
            rows.append((f"Whole solve: {name}", "PyVBMC", seconds, their_seconds, note))
    return rows


WITH_PEERS = [smc, whole_solve]
