"""Run every speed benchmark, each in its own process. Leave the machine idle meanwhile."""

import subprocess
import sys
from pathlib import Path

BENCHMARKS = [
    ["throughput.py"],
    # evosax's CMA-ES makes batched LAPACK calls, which can deadlock on several CPU devices.
    ["throughput.py", "--devices", "2", "--methods", "matyas", "spsa"],
    ["simplex.py"],
    ["overheads.py"],
    ["growth.py"],
    ["large_model.py"],
    ["scale.py"],
]


def main() -> None:
    for script, *options in BENCHMARKS:
        print("##", script, *options, end="\n\n", flush=True)
        subprocess.run([sys.executable, Path(__file__).parent / script, *options], check=True)


if __name__ == "__main__":
    main()
