"""Run the tests with every dependency at the lowest version that setup.cfg allows.

Further arguments go to pytest. The environment is kept in --env, and takes several GB.
"""

import argparse
import configparser
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[2]
_LINTERS = {"mypy", "ruff", "import-linter"}


def requirements() -> tuple[list[str], list[str]]:
    """The declared minimums as exact versions, and what only the tests need."""
    stated = configparser.ConfigParser()
    stated.read(ROOT / "setup.cfg")
    extras = stated["options.extras_require"]
    ranges = f"{stated['options']['install_requires']} {extras['all']}".split()
    lowest = [re.sub(r">=([\w.]+).*", r"==\1", requirement) for requirement in ranges]
    return lowest, [name for name in extras["dev"].split() if name not in _LINTERS]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--env", type=Path, default=ROOT / "results" / "minimums")
    options, for_pytest = parser.parse_known_args()
    python, (lowest, for_tests) = options.env / "bin" / "python", requirements()
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", options.env], check=True)
    print(" ".join(lowest), flush=True)
    install = [python, "-m", "pip", "install", "--quiet", *lowest, *for_tests, "--editable", ROOT]
    subprocess.run(install, check=True)
    one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    sys.exit(subprocess.call([python, "-m", "pytest", "-q", *for_pytest], cwd=ROOT, env=one_thread))


if __name__ == "__main__":
    main()
