"""The speed benchmark: randjax beside its peers and the last release. Leave the machine idle.

    python benchmarks/speed.py [--short | --parts first-answer command ...] [--release WHICH]

Each part prints its table with the release's columns, and then as docs/speed.md has it.
"""

import argparse
import itertools
import sys
import tempfile
import time
from collections.abc import Iterable
from pathlib import Path

import command
import cores
import first_answer
import growth
import host_loop
import methods
import simplex
import throughput
from copies import Copy, locate
from timing import describe_machine, print_table

PARTS = {
    "first-answer": first_answer,
    "command": command,
    "throughput": throughput,
    "methods": methods,
    "cores": cores,
    "simplex": simplex,
    "host-loop": host_loop,
    "growth": growth,
}
SHORT = ["first-answer", "host-loop", "methods"]
RELEASE = "8a12161"
CHECKOUT = Path(__file__).parent.parent


def print_part(header: list[str], rows: Iterable[list[str]], *, has_release: bool) -> None:
    """Print each row as it is measured. The manual's table, which has no release, comes last."""
    python = "{}.{}".format(*sys.version_info)
    header, rows = ["Python", *header], ([python, *row] for row in rows)
    shown = [column for column, title in enumerate(header) if "release" not in title]
    if has_release and len(shown) < len(header):
        rows, measured = itertools.tee(rows)
        print_table(header, measured)
    print_table([header[i] for i in shown], ([row[i] for i in shown] for row in rows))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--release",
        default=RELEASE,
        help=f"a commit, a checkout, a Python that has one installed, or none (default {RELEASE})",
    )
    choice = parser.add_mutually_exclusive_group()
    choice.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    choice.add_argument(
        "--short", action="store_const", dest="parts", const=SHORT, help=f"only {', '.join(SHORT)}"
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        scratch, release = Path(folder), None
        if options.release != "none":
            try:
                release = Copy.at(locate(options.release, CHECKOUT, scratch), scratch)
            except ValueError as error:
                parser.error(str(error))
        ours = Copy.at(CHECKOUT, scratch)
        print(describe_machine(), end="\n\n")
        for name in options.parts:
            print("##", name, end="\n\n")
            part, started = PARTS[name], time.perf_counter()
            print_part(part.HEADER, part.rows(ours, release), has_release=release is not None)
            print(f"({time.perf_counter() - started:.0f} s)", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
