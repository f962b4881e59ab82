"""Python files that hold a user's problems, however an editor saved them."""

import ast
import codecs
import functools
import io
import linecache
import re
import sys
import tokenize
import types
from pathlib import Path

from randjax.storage.fingerprint import digest

# UTF-32's marks start with UTF-16's, so they come first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_UNKNOWN_LETTER = "\N{REPLACEMENT CHARACTER}"


def read_source(path: Path) -> str:
    """The file's text. An unmarked code page is no obstacle if only remarks depend on it."""
    data = path.read_bytes()
    encoding = _encoding(data)
    try:
        return _tidy(data.decode(encoding))
    except UnicodeError:
        text = _tidy(data.decode(encoding, errors="replace"))
    line = _first_line_that_matters(text)
    if line is None:
        return text
    raise ValueError(
        f"{path.name} is not in {encoding.upper().removesuffix('-SIG')}, so line {line} cannot "
        "be read. Save the file as UTF-8, or start it with a line like '# coding: cp1252'."
    )


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    if b"\0" in data[:2]:  # Python source starts in ASCII, so this is half of a wider letter.
        width = 32 if b"\0\0" in data[:4] else 16
        return f"utf-{width}-{'le' if data[0] else 'be'}"
    try:
        ascii_only = re.sub(rb"[\x80-\xff]", b"?", data)
        return tokenize.detect_encoding(io.BytesIO(ascii_only).readline)[0]
    except SyntaxError:  # It declares an encoding that does not exist.
        return "utf-8"


def _tidy(text: str) -> str:
    """Without the line ends of other systems, or the marks that old tools leave at either end."""
    return re.sub(r"\r+\n|\r", "\n", text).lstrip("\ufeff").rstrip("\x1a\0")


def _first_line_that_matters(text: str) -> int | None:
    """The first line with an unknown letter outside comments and docstrings."""
    try:
        tree = ast.parse(text)
    except SyntaxError:
        return text.count("\n", 0, text.find(_UNKNOWN_LETTER)) + 1
    docstrings = {node.value for node in ast.walk(tree) if isinstance(node, ast.Expr)}
    constants = (n for n in ast.walk(tree) if isinstance(n, ast.Constant) and n not in docstrings)
    return min((n.lineno for n in constants if _UNKNOWN_LETTER in str(n.value)), default=None)


@functools.lru_cache(maxsize=64)
def execute(path: Path, text: str) -> types.ModuleType:
    """Run the text as a module, once."""
    module = types.ModuleType(f"_randjax_problems_{digest(f'{path}{text}')}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    linecache.cache[str(path)] = len(text), None, text.splitlines(keepends=True), str(path)
    if str(path.parent) not in sys.path:
        sys.path.append(str(path.parent))  # so that it can import its neighbours, as a script can
    try:
        exec(compile(text, path, "exec"), vars(module))
    except Exception as error:
        raise ValueError(f"{path.name} failed to load: {describe_error(error)}") from error
    return module


def describe_error(error: BaseException) -> str:
    """One line for an exception, with the last place in the user's own code."""
    message = " ".join(str(error).partition("\n")[0].split())
    place, step = "", error.__traceback__
    while step is not None:
        package = step.tb_frame.f_globals.get("__name__", "").partition(".")[0]
        filename = step.tb_frame.f_code.co_filename
        is_library = package in {"randjax", *sys.stdlib_module_names} or "-packages" in filename
        if not is_library:
            place = f" ({Path(filename).name}, line {step.tb_lineno})"
        step = step.tb_next
    return f"{type(error).__name__}{': ' if message else ''}{message}{place}"
