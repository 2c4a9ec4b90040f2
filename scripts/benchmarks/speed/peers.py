"""The peers' side of the speed benchmark. It runs in their own environment, and prints JSON."""

import json
import logging
import runpy
import sys
import time

import numpy as np


def run_particles(task: dict) -> dict:
    import particles
    from particles import distributions, smc_samplers

    matrix, observed = np.array(task["matrix"]), np.array(task["observed"])

    class Model(smc_samplers.StaticModel):
        def loglik(self, theta: np.ndarray, t: int | None = None) -> np.ndarray:
            return -0.5 * np.square(theta["x"] @ matrix.T - observed).sum(-1)

    dim = matrix.shape[1]
    prior = distributions.StructDist({"x": distributions.MvNormal(np.zeros(dim), cov=np.eye(dim))})
    np.random.seed(task["seed"])
    started = time.perf_counter()
    tempering = smc_samplers.AdaptiveTempering(
        Model(prior=prior), wastefree=True, len_chain=task["length"]
    )
    sampler = particles.SMC(fk=tempering, N=task["chains"])
    sampler.run()
    seconds = time.perf_counter() - started
    draws = sampler.X.theta["x"]
    mean = np.average(draws, 0, sampler.W)
    covariance = np.cov(draws.T, aweights=sampler.W)
    return {"seconds": seconds, "mean": mean.tolist(), "covariance": covariance.tolist()}


def run_pyvbmc(task: dict) -> dict:
    """In the prior's standard normal coordinates, with default settings."""
    from pyvbmc import VBMC

    centre, scale, observed = (np.array(task[key]) for key in ("centre", "scale", "observed"))
    warp = np.exp if task["logarithmic"] else np.asarray
    simulator = runpy.run_path(task["file"])[task["function"]] if task["file"] else np.asarray
    calls = 0

    def log_joint(z: np.ndarray) -> float:
        nonlocal calls
        calls += 1
        residuals = (np.ravel(simulator(warp(centre + scale * z.ravel()))) - observed) / task["std"]
        return -0.5 * (residuals @ residuals + np.square(z).sum())

    logging.disable(logging.CRITICAL)
    np.random.seed(task["seed"])
    one, started = np.ones((1, len(centre))), time.perf_counter()
    start = np.random.uniform(-0.5, 0.5, one.shape)
    posterior, _ = VBMC(
        log_joint, start, -np.inf * one, np.inf * one, -one, one, {"display": "off"}
    ).optimize()
    seconds = time.perf_counter() - started
    draws = warp(centre + scale * posterior.sample(10_000)[0])
    return {"seconds": seconds, "calls": calls, "draws": draws.tolist()}


if __name__ == "__main__":
    given = json.load(sys.stdin)
    print(json.dumps({"particles": run_particles, "pyvbmc": run_pyvbmc}[given["peer"]](given)))
