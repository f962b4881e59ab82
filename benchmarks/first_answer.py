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
    "÷ release",
    "The process, s",
    "÷ pycma",
]
ROUNDS = 3
SCRIPT = str(Path(__file__).with_name("first_script.py").absolute())


class Times(NamedTuple):
    """Seconds: the first call, a call with another function, and the process without that one."""

    call: float
    edit: float
    process: float


def measure(copy: Copy, library: str, *, edit: bool = False) -> Times:
    output, process = copy.run(SCRIPT, library, str(1 + edit))
    first, *later = map(float, output.split())
    return Times(first, sum(later), process - sum(later))


def median(rounds: list[Times]) -> Times:
    return Times(*map(statistics.median, zip(*rounds, strict=True)))


def first_and_again(copy: Copy, library: str) -> tuple[Times, Times]:
    """With an empty cache, and then again. A library that keeps nothing is spared the second."""
    copy = copy.with_empty_cache()
    first = measure(copy, library, edit=library != "black-box")
    return first, measure(copy, library) if copy.has_kept_anything else first


def rows(ours: Copy, release: Copy | None) -> Iterator[list[str]]:
    ours, libraries = ours.with_empty_cache(), ("randjax", "black-box")
    cold = {library: measure(ours, library) for library in libraries}
    earlier = {name: first_and_again(release, name) for name in libraries} if release else {}
    evosax = first_and_again(ours, "evosax")
    rounds = [
        {name: measure(ours, name, edit=name == "randjax") for name in (*libraries, "pycma")}
        for _ in range(ROUNDS)
    ]
    warm = {name: median([row[name] for row in rounds]) for name in rounds[0]}
    pycma = warm["pycma"]

    def row(case: str, library: str, *, again: bool, edit: bool = False) -> list[str]:
        def call(times: Times) -> float:
            return times.edit if edit else times.call

        own, turn = (warm if again else cold)[library], int(again and not edit)
        peer = call(evosax[turn]) if library == "randjax" else None
        before = call(earlier[library][turn]) if earlier else None
        ratios = (ratio(call(own), other) for other in (pycma.call, peer, before))
        whole = ["", ""] if edit else [f"{own.process:.1f}", ratio(own.process, pycma.process)]
        return [case, f"{call(own):.2f}", *ratios, *whole]

    yield row("The first time ever", "randjax", again=False)
    yield row("The same script again", "randjax", again=True)
    yield row("Another function, in that process", "randjax", again=True, edit=True)
    yield row("A `BlackBox`, the first time ever", "black-box", again=False)
    yield row("A `BlackBox` again", "black-box", again=True)
    yield ["pycma", f"{pycma.call:.2f}", "", "", "", f"{pycma.process:.1f}", ""]
