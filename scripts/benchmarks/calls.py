"""Error against calls, and calls at the stop, for the default method on varied problems.

The error is the largest marginal Cauchy-Schwarz divergence from a reference on the true model.
Finished studies are kept in --out, so the same command resumes, and prints the table again.
"""

import time
from collections import Counter
from pathlib import Path
from statistics import median

import numpy as np
import torch
from matplotlib.figure import Figure

import gp_inverse as gi
from scripts import common
from scripts.benchmarks import least_squares
from scripts.benchmarks.problems import PROBLEMS
from scripts.benchmarks.problems.base import Benchmark

WRONG = 0.05
MOST_LEFT_OUT = 0.12  # of the posterior, beyond one end of a 90% interval. An exact one has 0.05.


def left_out(draws: np.ndarray, reference: np.ndarray) -> float:
    """A divergence hardly sees a thin tail that is cut short, and this does."""
    low, high = np.quantile(draws, [0.05, 0.95], axis=0)
    return float(np.maximum((reference < low).mean(0), (reference > high).mean(0)).max())


def reference_for(benchmark: Benchmark, path: Path) -> tuple[np.ndarray, float]:
    if not path.exists():
        draws, log_evidence = benchmark.reference()
        path.parent.mkdir(exist_ok=True)
        np.savez(path, draws=draws, log_evidence=log_evidence)
    stored = np.load(path)
    return stored["draws"], float(stored["log_evidence"])


def measure(
    name: str,
    seed: int,
    max_calls: int,
    out: Path,
    benchmark: Benchmark | None = None,
    *,
    traces: bool = True,
) -> dict:
    benchmark = benchmark or PROBLEMS[name](np.random.default_rng(seed))
    reference, log_evidence = reference_for(benchmark, out / "references" / f"{name}-{seed}.npz")

    def draws(result: gi.Result) -> torch.Tensor:
        return torch.column_stack([result.samples, *result.noise_samples.values()])

    def error(result: gi.Result) -> float:
        return gi.cs_divergence(draws(result), reference)

    curve, started = [], time.process_time()
    result = gi.solve(
        benchmark.problem(),
        max_calls=max_calls,
        seed=seed,
        progress=False,
        earlier_runs=benchmark.earlier_runs,
        callback=(lambda so_far: curve.append((so_far.calls, error(so_far)))) if traces else None,
    )
    calls, normal = least_squares.measure(benchmark, reference, seed)
    known = reference[:, : len(benchmark.priors)]
    return {
        "problem": name,
        "parameters": len(benchmark.priors),
        "seed": seed,
        "calls": result.calls,
        "converged": result.converged,
        "error": error(result),
        "left_out": left_out(draws(result).numpy(), reference),
        "evidence_error": result.log_evidence - log_evidence,
        "reported_error": result.log_evidence_error,
        "is_sound": benchmark.is_sound,
        "warnings": [
            w for w in result.warnings if "simulator fails" not in w and "dropped" not in w
        ],
        "cheap_calls": result.cheap_calls,
        "dropped": any("dropped" in warning for warning in result.warnings),
        "curve": curve,
        "purposes": Counter(result.runs.purposes),
        "least_squares": (calls, gi.cs_divergence(normal, known) if len(normal) else np.inf),
        "least_squares_left_out": left_out(normal, known) if len(normal) else 1.0,
        "seconds": time.process_time() - started,
    }


def summarise(by_problem: dict[str, list[dict]]) -> None:
    rows = []
    for name, studies in by_problem.items():
        calls, done = [study["calls"] for study in studies], [s for s in studies if s["converged"]]
        first = [next((n for n, error in s["curve"] if error <= 0.01), np.inf) for s in studies]
        rows.append(
            [
                f"`{name}`",
                studies[0]["parameters"],
                f"{median(first):.0f}",
                f"{median(calls):.0f} ({min(calls)} to {max(calls)})",
                f"{median(study['purposes'].get('exploration', 0) for study in studies):.0f}",
                "{:.0f}, CS {:.2g}".format(*np.median([s["least_squares"] for s in studies], 0)),
                f"{len(done)}/{len(studies)}",
                f"{max((study['error'] for study in done), default=np.nan):.3f}",
                f"{max((abs(study['evidence_error']) for study in done), default=np.nan):.2f}",
                f"{max((study['reported_error'] for study in done), default=np.nan):.2f}",
            ]
        )
    headings = [
        "Problem",
        "d",
        "Calls to CS 0.01",
        "Calls at the stop",
        "Exploring",
        "Least squares",
        "Converged",
        "Worst CS",
        "Worst log evidence error",
        "Largest reported",
    ]
    common.print_table(headings, rows)
    every = [study for studies in by_problem.values() for study in studies]
    done = [study for study in every if study["converged"]]
    wrong = [(study["problem"], study["seed"]) for study in done if study["error"] > WRONG]
    print(f"\n{len(done)} of {len(every)} converged. With CS above {WRONG}: {wrong or 'none'}.")
    purposes = sum((Counter(study["purposes"]) for study in every), Counter())
    shares = (f"{name} {count / purposes.total():.0%}" for name, count in purposes.most_common())
    print(f"The runs, by purpose: {', '.join(shares)}.")
    missed = [
        (study["problem"], study["seed"])
        for study in done
        if abs(study["evidence_error"]) > max(0.5, 3 * study["reported_error"])
    ]
    print(f"Log evidence off by over 0.5 and three reported errors: {missed or 'none'}.")
    for kind, is_sound in (("sound", True), ("unsound", False)):
        studies = [study for study in every if study["is_sound"] == is_sound]
        warned = [(study["problem"], study["seed"]) for study in studies if study["warnings"]]
        print(f"{len(warned)} of {len(studies)} {kind} studies had a warning about their fit.")
        print(*warned * is_sound)


def draw(by_problem: dict[str, list[dict]], path: Path) -> None:
    figure = Figure(figsize=(13, 2.1 * -(-len(by_problem) // 6)), layout="constrained")
    for index, (name, studies) in enumerate(by_problem.items(), 1):
        panel = figure.add_subplot(-(-len(by_problem) // 6), 6, index)
        for study in studies:
            panel.plot(*zip(*study["curve"]), color="#1f6fb2", linewidth=0.7, alpha=0.6)
            panel.plot(study["calls"], study["error"], "k." if study["converged"] else "rx")
        panel.axhline(0.01, color="grey", linewidth=0.8)
        panel.set(yscale="log", ylim=(5e-5, 50))
        panel.set_title(name, size=10)
        panel.tick_params(labelsize=8, labelleft=index % 6 == 1)
    figure.supxlabel("simulator calls (dots: where each study stopped)")
    figure.supylabel("CS from the reference")
    figure.savefig(path, dpi=80)


def main() -> None:
    options = common.parser(__doc__)
    options.add_argument("--problems", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    options.add_argument("--seeds", nargs="+", type=int, default=range(10))
    options.add_argument("--max-calls", type=int, default=400)
    arguments = common.start(options)
    names, seeds = (
        (["narrow_linear"], [0]) if arguments.quick else (arguments.problems, arguments.seeds)
    )
    by_problem: dict[str, list[dict]] = {name: [] for name in names}
    for seed in seeds:
        for name in names:
            log = arguments.out / "calls" / f"{name}-{seed}.jsonl"
            if not common.read_records(log):
                common.append_record(log, measure(name, seed, arguments.max_calls, arguments.out))
            by_problem[name] += common.read_records(log)[:1]
    summarise(by_problem)
    draw(by_problem, arguments.out / "calls.png")


if __name__ == "__main__":
    main()
