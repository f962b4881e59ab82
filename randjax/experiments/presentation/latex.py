"""A report as LaTeX tables and PDF figures, with a document that holds them all."""

import re
import unicodedata
from pathlib import Path

from randjax.experiments.presentation import figures
from randjax.experiments.presentation.document import Chart, Document, Entry, Table
from randjax.storage.files import atomic_write

_MAIN = "evaluation.tex"
# A longer table breaks across pages, so it cannot be a float.
_MOST_ROWS_IN_A_FLOAT = 18
_LONGEST_UNBROKEN = 22
_INCHES_ACROSS_THE_TEXT = 9.0
_SYMBOLS = {
    **{letter: f"\\{letter}" for letter in "#$%&_{}"},
    # Braces keep these from being read as a command's argument, or joined into a ligature.
    **{letter: f"{{{letter}}}" for letter in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "∞": r"$\infty$",
    "τ": r"$\tau$",
    "µ": r"$\mu$",
    "·": r"$\cdot$",
    "–": "--",
}
_PREAMBLE = r"""\documentclass{article}
\usepackage{iftex}
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \usepackage{lmodern}
%s\fi
\usepackage[margin=2cm]{geometry}
\usepackage{array,booktabs,graphicx,longtable}
\setlength{\parindent}{0pt}
\setlength{\LTcapwidth}{\linewidth}
"""


def write(document: Document, folder: Path) -> None:
    """Write a file for each table and figure, and evaluation.tex."""
    folder.mkdir(parents=True, exist_ok=True)
    lines, texts = [escape(document.lead), ""], []
    for title, blocks in document.sections.items():
        lines.append(rf"\section*{{{title}}}")
        for block in blocks:
            if isinstance(block, str):
                lines += [rf"\textbf{{{escape(block)}}}\medskip", ""]
            elif isinstance(block, Chart):
                with atomic_write(folder / f"{block.name}.pdf") as file:
                    figures.save(block.figure, file, "pdf")
                share = min(block.figure.get_figwidth() / _INCHES_ACROSS_THE_TEXT, 1)
                size = rf"width={share:.2f}\linewidth,height=0.85\textheight,keepaspectratio"
                lines.append(_in_place(rf"\includegraphics[{size}]{{{block.name}.pdf}}", block))
            else:
                texts.append(_table(block))
                _write(folder / f"{block.name}.tex", texts[-1])
                lines.append(_include(block))
    body = "\n".join(lines)
    preamble = _PREAMBLE % "".join(_stand_ins(body + "".join(texts)))
    _write(folder / _MAIN, f"{preamble}\\begin{{document}}\n{body}\n\\end{{document}}\n")


def escape(text: str) -> str:
    """`text` as LaTeX that prints it. A long label may break after its punctuation."""
    letters = "".join(_SYMBOLS.get(letter, letter) for letter in text.replace("--", "-\0-"))
    return re.sub(r"([:,/])(?=[A-Za-z])", r"\1\\allowbreak{}", letters.replace("\0", "{}"))


def _stand_ins(text: str) -> list[str]:
    """pdfLaTeX stops at a letter that its fonts lack, so such a letter shows as its code."""
    lacking = sorted(c for c in set(text) if not c.isascii() and not _is_western(c))
    codes = (f"{ord(letter):04X}" for letter in lacking)
    return [f"  \\DeclareUnicodeCharacter{{{code}}}{{(U+{code})}}\n" for code in codes]


def _is_western(letter: str) -> bool:
    return letter <= "ÿ" or (letter <= "ž" and unicodedata.normalize("NFD", letter)[0].isascii())


def _include(table: Table) -> str:
    if _is_long(table):
        return rf"{{\footnotesize\setlength{{\tabcolsep}}{{4pt}}\input{{{table.name}.tex}}}}"
    # It shrinks only if it is too wide.
    width = r"\ifdim\width>\linewidth\linewidth\else\width\fi"
    return _in_place(rf"\resizebox{{{width}}}{{!}}{{\small\input{{{table.name}.tex}}}}", table)


def _in_place(content: str, block: Table | Chart) -> str:
    caption = rf"\par\smallskip{{\small {escape(block.caption)}}}"
    return f"\\begin{{minipage}}{{\\linewidth}}\n{content}\n{caption}\n\\end{{minipage}}\\bigskip\n"


def _is_long(table: Table) -> bool:
    return table.length > _MOST_ROWS_IN_A_FLOAT or table.name == "settings"


def _table(table: Table) -> str:
    head = ["\\toprule", " & ".join(map(escape, table.header)) + r" \\", "\\midrule"]
    lines: list[str] = []
    for heading, rows in table.groups.items():
        if heading:
            cell = rf"\multicolumn{{{len(table.header)}}}{{l}}{{\emph{{{escape(heading)}}}}}"
            lines.append(r"\addlinespace" * bool(lines) + cell + r" \\" + "*" * _is_long(table))
        for entries in rows:
            lines.append(" & ".join(map(_entry, entries)) + r" \\")
            if any(entry.interval for entry in entries):
                lines[-1] += "*" * _is_long(table)
                small = (e.interval and rf"{{\tiny {escape(e.interval)}}}" for e in entries)
                lines[-1] += "[-0.5ex]\n" + " & ".join(small) + r" \\"
    kind = "longtable" if _is_long(table) else "tabular"
    if _is_long(table):
        head = [rf"\caption*{{{escape(table.caption)}}} \\", *head, r"\endhead"]
    begin = rf"\begin{{{kind}}}{{{''.join(_columns(table))}}}"
    return "\n".join([begin, *head, *lines, r"\bottomrule", rf"\end{{{kind}}}", ""])


def _columns(table: Table) -> list[str]:
    columns = ["r"] * len(table.header)
    for i in table.words:
        longest = max(len(row[i].text) for rows in table.groups.values() for row in rows)
        share = 0.2 if i < len(columns) - 1 else 0.9 - 0.1 * len(columns)
        wrapped = rf">{{\raggedright\arraybackslash}}p{{{share:.1f}\linewidth}}"
        columns[i] = wrapped if longest > _LONGEST_UNBROKEN else "l"
    return columns


def _entry(entry: Entry) -> str:
    return rf"\textbf{{{escape(entry.text)}}}" if entry.bold or entry.alarm else escape(entry.text)


def _write(path: Path, text: str) -> None:
    with atomic_write(path) as file:
        file.write(text.encode())
