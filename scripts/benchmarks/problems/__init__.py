"""The benchmark problems. Each seed draws its own true parameters and noise."""

from scripts.benchmarks.problems import biased, misleading, scattered, smooth

PROBLEMS = {
    build.__name__: build
    for build in (*smooth.PROBLEMS, *misleading.PROBLEMS, *scattered.PROBLEMS, *biased.PROBLEMS)
}
