"""A report as one self-contained HTML page."""

import base64
import html
import io
import re
from importlib import resources
from pathlib import Path

from randjax.experiments.presentation import figures
from randjax.experiments.presentation.document import Chart, Document, Entry, Table
from randjax.storage.files import atomic_write

_PIXELS_PER_INCH = 115
# A longer section starts folded, so that the page stays a few screens long.
_MOST_ROWS_SHOWN = 60
_MOST_CHARTS_SHOWN = 2


def write(document: Document, path: Path) -> None:
    """Write the page."""
    titles = list(enumerate(document.sections))
    links = "".join(f'<a href="#s{i}">{title}</a>' for i, title in titles)
    main = "\n".join(f'<h2 id="s{i}">{t}</h2>\n{_section(document.sections[t])}' for i, t in titles)
    css = resources.files(__package__).joinpath("webpage.css").read_text("utf-8")
    page = (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>randjax report</title>\n<style>\n{css}</style>\n</head>\n<body>\n"
        f"<h1>randjax report</h1>\n<p>{_text(document.lead)}</p>\n<nav>{links}</nav>\n"
        f"{main}\n</body>\n</html>\n"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_write(path) as file:
        file.write(page.encode())


def _section(blocks: list[str | Table | Chart]) -> str:
    body = "\n".join(map(_block, blocks))
    rows = max((block.length for block in blocks if isinstance(block, Table)), default=0)
    charts = sum(isinstance(block, Chart) for block in blocks)
    if isinstance(blocks[0], str) or (rows <= _MOST_ROWS_SHOWN and charts <= _MOST_CHARTS_SHOWN):
        return body
    size = f"{charts} figures" if charts else f"{rows:,} rows"
    return f"<details><summary>Show {size}</summary>\n{body}\n</details>"


def _block(block: str | Table | Chart) -> str:
    if isinstance(block, str):
        return f'<p class="verdict">{_text(block)}</p>'
    shown = _table(block) if isinstance(block, Table) else _image(block)
    return f'{shown}\n<p class="caption">{_text(block.caption)}</p>'


def _text(text: str) -> str:
    # A long label may break before an option.
    return re.sub(r"([:,])(?=\w+=)", r"\1<wbr>", html.escape(text))


def _entry(entry: Entry) -> str:
    tag = "em" if entry.alarm else "b" if entry.bold else ""
    text = f"<{tag}>{_text(entry.text)}</{tag}>" if tag else _text(entry.text)
    return text + (f"<small>{_text(entry.interval)}</small>" if entry.interval else "")


def _table(table: Table) -> str:
    def row(tag: str, items: list[str]) -> str:
        kinds = (' class="text"' if i in table.words else "" for i in range(len(items)))
        cells = (f"<{tag}{kind}>{item}</{tag}>" for kind, item in zip(kinds, items, strict=True))
        return f"<tr>{''.join(cells)}</tr>"

    lines = []
    for heading, rows in table.groups.items():
        if heading:
            span = len(table.header)
            lines.append(f'<tr><th class="group" colspan="{span}">{_text(heading)}</th></tr>')
        lines += [row("td", [_entry(entry) for entry in entries]) for entries in rows]
    head, body = row("th", [_text(name) for name in table.header]), "\n".join(lines)
    return f'<div class="wide"><table><thead>{head}</thead><tbody>\n{body}\n</tbody></table></div>'


def _image(chart: Chart) -> str:
    file = io.BytesIO()
    figures.save(chart.figure, file, "svg")
    source = f"data:image/svg+xml;base64,{base64.b64encode(file.getvalue()).decode()}"
    width = round(chart.figure.get_figwidth() * _PIXELS_PER_INCH)
    return f'<img alt="{html.escape(chart.caption)}" width="{width}" src="{source}">'
