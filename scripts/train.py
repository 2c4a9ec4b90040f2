"""Solve any example with any method, device and seed.

python scripts/train.py lynx_hare --method cfbgp --device cuda --seed 3 --run-dir runs/lynx
"""

import argparse
import sys

import gp_inverse as gi

SEEDED = ("gaussian", "diffusion", "lung")


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("example", choices=gi.examples.__all__)
    parser.add_argument(
        "--method", default="auto", help="auto, residual, gpmap-i, cgpmap-ii or cfbgp"
    )
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--seed", type=int, default=0, help="of the study")
    parser.add_argument(
        "--instance", type=int, default=0, help="the seed of synthetic observations"
    )
    parser.add_argument("--max-calls", type=int, default=400)
    parser.add_argument("--initial-calls", type=int)
    parser.add_argument("--batch-size", type=int)
    parser.add_argument("--stop", choices=["validated", "paper"], default="validated")
    parser.add_argument(
        "--from-prior", dest="adaptive", action="store_false", help="the paper's baseline"
    )
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--run-dir")
    options = vars(parser.parse_args())
    name, instance = options.pop("example"), options.pop("instance")
    build = getattr(gi.examples, name)
    try:
        result = gi.solve(build(seed=instance) if name in SEEDED else build(), **options)
    except gi.GPInverseError as error:
        print(error, file=sys.stderr)
        return 1
    print(result.summary())
    return 0 if result.converged else 3


if __name__ == "__main__":
    sys.exit(main())
