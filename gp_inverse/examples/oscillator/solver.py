"""Stands in for your own solver: a mass of 10 kg on a damped spring, let go from 0.1 m."""

import cmath
import sys
from pathlib import Path

MASS, START = 10.0, 0.1

settings = dict(line.split(" = ") for line in Path(sys.argv[1]).read_text().splitlines())
stiffness, damping = float(settings["stiffness"]), float(settings["damping"])
decay = damping / (2 * MASS)
frequency = cmath.sqrt(stiffness / MASS - decay**2)

rows = ["time,displacement"]
for step in range(1, 31):
    time = 0.025 * step
    swing = cmath.cos(frequency * time) + decay / frequency * cmath.sin(frequency * time)
    rows.append(f"{time:.3f},{(START * cmath.exp(-decay * time) * swing).real!r}")
Path("result.csv").write_text("\n".join(rows) + "\n")
