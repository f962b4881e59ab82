"""Sorting a command's words, so that `--dims 2 10` and `--problems a, b` mean what they say."""

import re
from collections.abc import Sequence
from typing import Any

from randjax.cli.values import split_label


class UsageError(ValueError):
    """A mistake in the shape of the command, which gives status 2 as Typer's own do."""

    def format_message(self) -> str:
        return str(self)


def regroup(words: Sequence[str], options: Sequence[Any]) -> list[str]:
    """Give each list option the words that follow it, and refuse a second value for any other.

    Args:
        words: What follows the command's name.
        options: The command's parameters, as Typer describes them.
    """
    known = {name: option for option in options for name in option.opts if name.startswith("-")}
    grouped: list[str] = []
    seen, current = set(), None
    rest = map(_unquoted, words)
    for typed in rest:
        word = re.sub(r"^[–—]-?(?=[a-z])", "--", typed)  # as a word processor rewrites two dashes
        name, has_value, value = word.partition("=")
        if word == "--":
            return [*grouped, word, *rest]
        if name in known and not known[name].is_flag:
            if name in seen and not known[name].multiple:
                raise UsageError(f"{name} is given twice, and takes one value. Drop one.")
            seen.add(name)
            if not has_value and ((value := next(rest, "--")) == "--" or value in known):
                raise UsageError(f"{name} needs a value.")
            grouped.append(f"{name}={value}")
            current = name
        elif current and known[current].multiple and _continues(current, word):
            grouped.append(f"{current}={word}")
        elif current and re.fullmatch(r"[\d.,]+\w*|[kKMGT](i?B)?|d", word) and not _is_method(word):
            raise UsageError(f"{current} takes one value, without spaces, but {word} follows it.")
        else:
            grouped.append(word)
            current = None
    return grouped


def _unquoted(word: str) -> str:
    """Windows's shell leaves single quotes in, and every shell leaves curly ones."""
    quoted = re.fullmatch(r"['‘“]([^'‘’“”]+)['’”]", word)
    return quoted[1] if quoted else word


def _continues(option: str, word: str) -> bool:
    """Methods may follow an option, so a word is the option's only if it cannot be one."""
    if word.startswith("-"):
        return False
    if option == "--dims":
        return not word[:1].isalpha()
    return not _is_method(word)


def _is_method(word: str) -> bool:
    from randjax.experiments.grid.method_text import names_method

    return names_method(split_label(word)[1])
