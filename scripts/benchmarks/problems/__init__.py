"""The benchmark problems. Each seed draws its own true parameters and noise."""

from scripts.benchmarks.problems import biased, misleading, real, scattered, smooth

PROBLEMS = {
    build.__name__: build
    for module in (smooth, misleading, real, scattered, biased)
    for build in module.PROBLEMS
}
