"""Reading counts and lists as people type them."""

import contextlib
import decimal
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

_FACTORS = {"k": 10**3, "m": 10**6}
_LARGEST_COUNT = 10**18


def read_count(option: str, text: str) -> int:
    """A whole number, which may be written as 1e6, 1k, 2.5M or 1,000."""
    plain = text.strip().lower()
    # 1,500 and 100,000 have thousands, but 100,200 may be a list and 1.000 may be either number.
    if re.fullmatch(r"\d{1,3}([,'’\s]\d{3})+", plain) and re.match(r"\d\D|.*\D0\d\d$", plain):
        plain = re.sub(r"\D", "", plain)
    elif re.fullmatch(r"\d+(,\d+)+|\d{1,3}(\.\d{3})+", plain):
        raise ValueError(f"--{option} takes one count, and {text} is unclear. Write only digits.")
    factor = _FACTORS.get(plain[-1:], 1)
    with contextlib.suppress(ArithmeticError):
        number = decimal.Decimal(plain[:-1] if factor > 1 else plain) * factor
        if abs(number) <= _LARGEST_COUNT and number == int(number):
            return int(number)
    raise ValueError(f"--{option} needs a whole number, such as 10, got {text!r}.")


def read_budget(text: str) -> int | str:
    """A count, or a multiple of the dimension, as in 100d or 1k*d."""
    if multiple := re.fullmatch(r"(.*[\dkm])\s*[*×x]?\s*(d|dim)\s*", text, re.IGNORECASE):
        return f"{read_count('budget', multiple[1])}d"
    return read_count("budget", text)


def read_dims(values: Sequence[str]) -> list[int]:
    """Every dimension in the values of --dims."""
    items = read_names(values)
    for item in items:
        if re.fullmatch(r"0\d+", item):
            raise ValueError("--dims takes commas as separators, so write 1000, not 1,000.")
        if re.fullmatch(r"\d+(-|\.\.|:)\d+", item):
            raise ValueError(f"--dims takes no range such as {item}. List them, as in 2,5,10.")
    return [read_count("dims", item) for item in items]


def read_names(values: Sequence[str]) -> list[str]:
    """The items between commas, semicolons or spaces, less a Python list's brackets and quotes."""
    return re.findall(r"[^,;\s\[\]()'\"]+", " ".join(values))


def read_problems(values: Sequence[str]) -> list[str]:
    """Every problem in the values of --problems. A path may hold commas and spaces."""
    return [item for value in values for item in _problems(value.strip())]


def _problems(text: str) -> Iterator[str]:
    while in_file := re.search(r"\.py(::?\s*\w+(\(\w*\))?|(?![^,;\s]))", text, re.IGNORECASE):
        # The path is the longest one that exists, or else all since the last comma.
        end = in_file.start() + len(".py")
        starts = [0, *(gap.end() for gap in re.finditer(r"[,;\s]+", text[:end]))]
        last = max(start for start in starts if start == 0 or text[:start].rstrip()[-1:] in ",;")
        start = next((start for start in starts if _is_file(text[start:end])), last)
        yield from read_names([text[:start]])
        yield text[start : in_file.end()]
        text = text[in_file.end() :]
    yield from read_names([text])


def _is_file(path: str) -> bool:
    with contextlib.suppress(OSError, RuntimeError):  # too long a name, or no such home
        return Path(path).expanduser().is_file()
    return False


def read_noises(values: Sequence[str]) -> list[str]:
    """Every model in the values of --noise. A name starts a new one, and a number continues it."""
    text = re.sub(r"\s*([:=+])\s*", r"\1", " ".join(values))
    models: list[str] = []
    for gap, item in re.findall(r"([,;\s]*)([^,;\s]+)", text):
        is_name = item[0].isalpha() and "=" not in item.partition(":")[0]
        has_values = bool(models) and ":" in models[-1].rpartition("+")[2]
        # After a space, a second number is more likely a second level, and gets its own error.
        is_level = has_values and "," not in gap and "=" not in item
        if is_name or is_level or not models or models[-1].lower() == "none":
            models.append(item)
        else:
            models[-1] += f"{',' if has_values else ':'}{item}"
    return models


def read_methods(words: Sequence[str]) -> list[str | dict[str, str]]:
    """Each method's text, or a mapping from its label if it is written as label=method."""
    labels: list[str | None] = []
    texts: list[str] = []
    for word in words:
        label, text = split_label(word)
        if texts and label is None and _runs_on(texts[-1], text):
            texts[-1] += f" {text}"
        else:
            labels.append(label)
            texts.append(text)
    return [{label: text} if label else text for label, text in zip(labels, texts, strict=True)]


def split_label(word: str) -> tuple[str | None, str]:
    """The label, if any, and the rest."""
    from randjax.experiments.grid.method_text import names_method

    match = re.fullmatch(r"([^:(,=]+)=(.+)", word)
    return (match[1], match[2]) if match and names_method(match[2]) else (None, word)


def _runs_on(text: str, word: str) -> bool:
    """Whether the shell split one method at a space."""
    is_open = text.endswith((",", ":", "=")) or text.count("(") > text.count(")")
    return is_open or bool(re.match(r"\w+=|[^A-Za-z_]", word))
