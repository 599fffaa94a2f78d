"""Run the benchmarks, check their answers, and write a table and a picture.

A target is not met if its answer is wrong, and a row says so if no independent value checks it.
Run this on an otherwise idle machine.
"""

import argparse
import importlib
import os
import sys
from importlib.metadata import version
from pathlib import Path

from measuring import THREAD_VARIABLES

# Before NumPy loads, so that everyone has one core unless a row says otherwise.
os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))
sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))

PARTS = [
    "speed",
    "heavy",
    "sweeping",
    "scale",
    "long_times",
    "stationary",
    "cold",
    "drives",
    "lattices",
    "fermions",
    "counting",
    "records",
    "learning",
    "costs",
]
VERDICTS = {True: "yes", False: "**no**", None: ""}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--quick", action="store_true", help="only see that everything runs")
    parser.add_argument("--output", type=Path, default=Path("output/benchmarks"))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    packages = ["tncorr", "numpy", "scipy", "quimb", "physics-tenpy", "qutip"]
    print(f"{os.cpu_count()} cores;", ", ".join(f"{name} {version(name)}" for name in packages))
    for part in options.only:
        module = importlib.import_module(part)
        if part == "costs":
            module.draw(options.output / "costs.png", options.quick)
            continue
        lines = ["| Target | Measured | Met |", "|---|---|---|"]
        print("", *lines, sep="\n")
        for benchmark in module.BENCHMARKS:
            for target, measured, met in benchmark(options.quick):
                verdict = VERDICTS[None if met is None else bool(met)]
                lines.append(f"| {target} | {measured} | {verdict} |")
                print(lines[-1], flush=True)
        (options.output / f"{part}.md").write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(f"\nwrote {options.output}")


if __name__ == "__main__":
    main()
