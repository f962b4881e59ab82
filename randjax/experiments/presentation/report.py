"""One self-contained HTML page about an experiment."""

import base64
import functools
import html
import io
import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from randjax.experiments.analysis.analysis import Analysis
from randjax.experiments.analysis.scores import Target
from randjax.experiments.presentation import charts, figures
from randjax.experiments.presentation.export import NOTHING, fixed, number, percent, score
from randjax.experiments.storage.folder import writing

# With more methods than this, the default pairs each with the first rather than with every other.
_MOST_METHODS_IN_ALL_PAIRS = 4
_MOST_PATH_PANELS = 12
_COLUMNS = 3
_PIXELS_PER_INCH = 115
_SIGNIFICANCE = 0.05
_COLUMN_CLASSES = {
    **dict.fromkeys(["problem", "measure", "settings"], ' class="text"'),
    **dict.fromkeys(["method", "baseline", "reason", "setting"], ' class="text long"'),
}


class _Html(str):
    """Markup. Any other text is escaped."""


def write(results: Analysis, path: Path, target: Target, baseline: str | None) -> Path:
    """Write the page."""
    scores, settings = results._scores, results.manifest["settings"]
    if baseline is None and len(scores.methods) > _MOST_METHODS_IN_ALL_PAIRS:
        baseline = scores.methods[0]
    summary, paired = results.summary(target=target), results.paired(baseline=baseline)
    failed = summary["failed"].sum()
    lead = (
        f"{_count(len(scores.methods), 'method')} on {_count(len(scores.problems), 'problem')}: "
        f"{_count(summary['runs'].sum(), 'run')} of {_count(settings['budget'], 'evaluation')}, "
        f"with {'no added noise' if settings['noise'] is None else 'noise ' + settings['noise']}. "
        + (f"{_count(failed, 'run')} failed." if failed else "No run failed.")
    )
    sections = {
        "Summary": _summary(summary),
        "Failed runs": _failures(results),
        "Convergence": _convergence(results),
        "Targets reached": _targets(results),
        "Cost against dimension": _cost(results, target),
        "Paths": _paths(results),
        "Paired comparisons": _paired(paired),
        "Settings": _settings(results),
    }
    bodies = {title: body for title, parts in sections.items() if (body := "\n".join(parts))}
    links = "".join(f'<a href="#s{i}">{title}</a>' for i, title in enumerate(bodies))
    main = "\n".join(
        f'<h2 id="s{i}">{t}</h2>\n{body}' for i, (t, body) in enumerate(bodies.items())
    )
    css = resources.files(__package__).joinpath("report.css").read_text("utf-8")
    page = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>randjax report</title>\n<style>\n{css}</style>\n</head>\n<body>\n"
        f"<h1>randjax report</h1>\n{_tag('p', lead)}\n<nav>{links}</nav>\n"
        f"{main}\n</body>\n</html>\n"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    with writing(path) as file:
        file.write(page.encode())
    return path


def _summary(table: Any) -> Iterator[str]:
    best = table.groupby(["problem", "dim"])["median"].transform("min")
    header = ["problem", "d", "method", "runs", "failed", "measure", "median", "quartiles"]
    header += ["target", "success", "ERT", "exponent"]
    rows = []
    for row, lowest in zip(table.itertuples(), best, strict=True):
        spell = functools.partial(score, measure=row.measure)
        is_best = row.median == lowest and math.isfinite(lowest)
        rows.append(
            [
                *(row.problem, row.dim, _tag("b", row.method) if is_best else row.method),
                *(f"{row.runs:,}", _tag("em", row.failed) if row.failed else 0, row.measure),
                _estimate(row, "median", spell),
                f"{spell(row.q25)} to {spell(row.q75)}",
                NOTHING if math.isnan(row.target) else f"{row.target:g}",
                _estimate(row, "success_rate", percent),
                _estimate(row, "ert", number),
                _estimate(row, "exponent", fixed),
            ]
        )
    yield _table(header, rows, shared=2)
    yield _caption(
        "Scores at the recommended point, without the added noise; the lowest median is in bold. "
        "Small figures are 95% intervals. A failed run counts as infinite. ERT is the expected "
        "number of evaluations to reach the target, with restarts. The exponent is the slope of "
        "the median over the last decade of evaluations, on log scales."
    )


def _failures(results: Analysis) -> Iterator[str]:
    if len(table := results.failures):
        rows = table[["problem", "dim", "method", "failed", "first_seed", "reason"]].to_numpy()
        yield _table(["problem", "d", "method", "failed", "first seed", "reason"], rows, shared=2)


def _convergence(results: Analysis) -> Iterator[str]:
    caption = "The median over seeds, with a band between the quartiles."
    yield _figure(figures.convergence_grid(results), caption)


def _targets(results: Analysis) -> Iterator[str]:
    scores, drawers = results._scores, []
    scored = [cell for cell in scores.cells if scores.measure(cell.problem) == "regret"]
    for dim in sorted({cell.dim for cell in scored}):
        cells = [cell for cell in scored if cell.dim == dim]
        methods = list(dict.fromkeys(cell.method for cell in cells))
        if any(all(c._replace(method=m) in scores.cells for m in methods) for c in cells):
            drawers.append(functools.partial(charts.targets, results, dim=dim, methods=methods))
    yield from _panels(
        drawers, "The share of 41 target regrets, from 100 to 1e-6, over all problems and seeds."
    )


def _cost(results: Analysis, target: Target) -> Iterator[str]:
    scores = results._scores
    drawers = [
        functools.partial(charts.cost, results, problem=problem, target=target)
        for problem in scores.problems
        if sum(name == problem for name, _ in scores.cases) > 1
        and not math.isnan(scores.target(problem, target, scores.measure(problem)))
    ]
    yield from _panels(
        drawers,
        "Expected running time, with 95% intervals. A hollow arrow marks a lower bound: no run "
        "reached the target, and it stands at all the evaluations that were made.",
    )


def _paths(results: Analysis) -> Iterator[str]:
    problems = [problem for problem, dim in results._scores.cases if dim == 2]
    drawers = [functools.partial(charts.paths, results, problem=problem) for problem in problems]
    caption = "One seed's recommended points; the large marker is the last."
    if len(drawers) > _MOST_PATH_PANELS:
        caption += f" Only the first {_MOST_PATH_PANELS} problems are shown."
    yield from _panels(drawers[:_MOST_PATH_PANELS], caption)


def _paired(table: Any) -> Iterator[str]:
    header = ["problem", "d", "method", "baseline", "wins", "ties", "losses"]
    rows = [
        [
            *(row.problem, row.dim, row.method, row.baseline, row.wins, row.ties, row.losses),
            _estimate(row, "difference", number),
            _estimate(row, "ratio", number),
            _tag("b" if row.p_holm < _SIGNIFICANCE else "span", number(row.p_holm, 2)),
        ]
        for row in table.itertuples()
    ]
    if rows:
        yield _table([*header, "difference", "ratio", "p"], rows, shared=2)
        yield _caption(
            "Final scores, seed by seed, on the same instances and starts. The method wins where "
            "its score is lower than the baseline's. Differences and ratios are medians. p is "
            "from the sign test, with Holm's adjustment for the whole table; bold is below 0.05."
        )


def _settings(results: Analysis) -> Iterator[str]:
    manifest, scores = results.manifest, results._scores
    shared = {name: value for name, value in manifest["settings"].items() if name != "evaluations"}
    rows = [["experiment", _spell_out(shared)]]
    rows += [[f"method {m}", _spell_out(manifest["methods"][m])] for m in scores.methods]
    rows += [
        [f"problem {problem}, d={dim}", _spell_out(manifest["problems"][problem][str(dim)])]
        for problem, dim in scores.cases
        if problem not in scores.registered or scores.registered[problem] != problem
    ]
    rows += [[f"session {i}", _spell_out(s)] for i, s in enumerate(manifest["sessions"], 1)]
    yield _table(["setting", "settings"], rows, shared=0, headed=False)


def _spell_out(settings: dict[str, Any]) -> str:
    def spell(value: Any) -> str:
        return value if isinstance(value, str) else json.dumps(value, ensure_ascii=False)

    return " · ".join(f"{name}: {spell(value)}" for name, value in settings.items())


def _count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _tag(name: str, content: Any, attributes: str = "") -> _Html:
    if not isinstance(content, _Html):
        # A long label may break before an option.
        content = re.sub(r"([:,])(?=\w+=)", r"\1<wbr>", html.escape(str(content)))
    return _Html(f"<{name}{attributes}>{content}</{name}>")


def _caption(text: str) -> str:
    return _tag("p", text, ' class="caption"')


def _estimate(row: Any, name: str, spell: Callable[[float], str]) -> _Html:
    value, low, high = (getattr(row, name + end) for end in ("", "_low", "_high"))
    interval = "" if math.isnan(low) else _tag("small", f"{spell(low)} to {spell(high)}")
    return _Html(html.escape(spell(value)) + interval)


def _table(
    header: Sequence[str], rows: Iterable[Sequence[Any]], *, shared: int, headed: bool = True
) -> str:
    """A table whose first `shared` columns are shown only where they change."""
    kinds = [_COLUMN_CLASSES.get(name, "") for name in header]
    head = "".join(_tag("th", name, kind) for name, kind in zip(header, kinds, strict=True))
    lines, previous = [], None
    for row in rows:
        group = list(row[:shared])
        continues = bool(shared) and group == previous
        shown = [*([""] * shared if continues else group), *row[shared:]]
        cells = "".join(_tag("td", item, kind) for item, kind in zip(shown, kinds, strict=True))
        lines.append(_tag("tr", _Html(cells), "" if continues else ' class="first"'))
        previous = group
    top = f"<thead><tr>{head}</tr></thead>" if headed else ""
    body = "\n".join(lines)
    return f'<div class="wide"><table>{top}<tbody>\n{body}\n</tbody></table></div>'


def _panels(drawers: Sequence[Callable[..., Any]], caption: str) -> Iterator[str]:
    if drawers:
        columns = 2 if len(drawers) == 4 else min(len(drawers), _COLUMNS)
        yield _figure(figures.panels(drawers, columns), caption)


def _figure(figure: Figure, caption: str) -> str:
    file = io.BytesIO()
    figures.save(figure, file, "svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
    width = round(figure.get_figwidth() * _PIXELS_PER_INCH)
    return f'<img alt="{html.escape(caption)}" width="{width}" src="{source}">\n{_caption(caption)}'
