"""The time to a first answer: first_script.py in new processes, cold and warm."""

import statistics
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from copies import Copy, ratio

HEADER = [
    "Case",
    "The call, s",
    "÷ pycma",
    "÷ evosax",
    "÷ the first call",
    "The process, s",
    "÷ pycma",
    "The call ÷ release",
]
ROUNDS = 3
SCRIPT = str(Path(__file__).with_name("first_script.py").absolute())


class Times(NamedTuple):
    """Seconds: the first call, a call with another function, and the process without that one."""

    call: float
    edit: float
    process: float


# By the copy's name and the library's.
Runs = dict[tuple[str, str], Times]


def measure(copy: Copy, library: str, *, edit: bool = False) -> Times:
    output, process = copy.run(SCRIPT, library, str(1 + edit))
    first, *later = map(float, output.split())
    return Times(first, sum(later), process - sum(later))


def median(rounds: list[Times]) -> Times:
    return Times(*map(statistics.median, zip(*rounds, strict=True)))


def rows(ours: Copy, release: Copy | None) -> Iterator[list[str]]:
    # Each script has a cache of its own, so that its first run finds nothing there.
    copies = {"ours": ours, "release": release}
    scripts = {
        (who, library): copy.with_empty_cache()
        for library in ("randjax", "black-box", "constrained")
        for who, copy in copies.items()
        if copy
    }
    scripts["ours", "evosax"] = ours
    cold = {
        (who, library): measure(copy, library, edit=library != "black-box")
        for (who, library), copy in scripts.items()
    }
    again = {key: copy for key, copy in scripts.items() if key[1] in ("randjax", "black-box")}
    again["ours", "pycma"] = ours
    rounds = [{key: measure(copy, key[1]) for key, copy in again.items()} for _ in range(ROUNDS)]
    warm = {key: median([row[key] for row in rounds]) for key in again}
    pycma, evosax = warm["ours", "pycma"], cold["ours", "evosax"]

    def row(case: str, library: str, runs: Runs, *, edit: bool = False) -> list[str]:
        def call(times: Times | None) -> float | None:
            return times and (times.edit if edit else times.call)

        own = runs["ours", library]
        peers = (
            pycma.call if library != "constrained" else None,
            call(evosax) if library == "randjax" else None,
            own.call if edit else None,
        )
        whole = ["", ""] if edit else [f"{own.process:.1f}", ratio(own.process, pycma.process)]
        before = ratio(call(own), call(runs.get(("release", library))))
        return [case, f"{call(own):.2f}", *(ratio(call(own), t) for t in peers), *whole, before]

    yield row("The first time ever", "randjax", cold)
    yield row("A second call, with a new objective", "randjax", cold, edit=True)
    yield row("The same script again", "randjax", warm)
    yield row("With a constraint, the first time ever", "constrained", cold)
    yield row("A second call, with a new objective and constraint", "constrained", cold, edit=True)
    yield row("A `BlackBox`, the first time ever", "black-box", cold)
    yield row("A `BlackBox` again", "black-box", warm)
    yield ["pycma", f"{pycma.call:.2f}", "", "", "", f"{pycma.process:.1f}", "", ""]
