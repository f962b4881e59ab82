"""The results as Markdown tables."""

import collections
import itertools
from collections.abc import Collection, Sequence

import circuit
import numpy as np
from problems import CASES
from rounds import RIGS
from store import Results, Rows
from verdicts import FAILURES, Ending, failures


def failed_runs(rows: Rows, random: Rows) -> dict[str, list[str]]:
    """The runs that failed, each with the ways in which it did."""
    found = {
        name: failures(CASES[name], Ending(*row), Ending(*random[name]).answer)
        for name, row in rows.items()
    }
    return {name: ways for name, ways in found.items() if ways}


def rates(results: Results, names: Collection[str]) -> str:
    """How often each method fails on these problems. One that has not run them all is left out."""
    lines = []
    for label, rows in results.items():
        if rows.keys() >= set(names):
            failed = failed_runs({name: rows[name] for name in names}, results["random"])
            counts = collections.Counter(itertools.chain(*failed.values()))
            cells = [f"{counts[way]} ({counts[way] / len(names):.1%})" for way in FAILURES]
            median = np.median([Ending(*rows[name]).answer for name in names])
            lines.append([f"`{label}`", *cells, f"{max(median, 0):.2g}"])
    return _markdown([f"Of {len(names)} runs", *FAILURES, "median height"], lines)


def scores(results: Results, rigs: Sequence[str] = tuple(RIGS)) -> str:
    """Each method's mean score on each rig and on all, with half of its 95% interval."""
    lines = []
    for label, rows in results.items():
        samples = [_starting(rows, f"{rig}-") for rig in rigs]
        if all(len(sample) > 1 for sample in samples):
            means = np.array([np.mean(sample) for sample in samples])
            errors = np.array([np.std(s, ddof=1) / np.sqrt(len(s)) for s in samples])
            overall = means.mean(), np.linalg.norm(errors) / len(rigs)
            pairs = [*zip(means, errors, strict=True), overall]
            lines.append([f"`{label}`", *(f"{mean:.2f} ± {2 * e:.2f}" for mean, e in pairs)])
    return _markdown(["Method", *rigs, "all"], lines)


def gaps(results: Results) -> str:
    """Each method's median gap on the circuit, and its worst."""
    columns = list(itertools.product(circuit.ANGLES, circuit.STARTS))
    lines = []
    for label, rows in results.items():
        samples = [_starting(rows, f"{angles}-{start}-") for angles, start in columns]
        cells = [f"{np.median(s):.2f} ({max(s):.2f})" if s else "" for s in samples]
        lines.append([f"`{label}`", *cells])
    return _markdown(["Method", *(f"{start}, {angles}" for angles, start in columns)], lines)


def _starting(rows: Rows, prefix: str) -> list[float]:
    return [row[0] for name, row in rows.items() if name.startswith(prefix)]


def _markdown(header: list[str], lines: list[list[str]]) -> str:
    rule = "|---" * len(header) + "|"
    head, *body = (f"| {' | '.join(line)} |" for line in [header, *lines])
    return "\n".join([head, rule, *body])
