"""Error messages for misspelt names."""

import difflib
from collections.abc import Iterable


def unknown_name(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and offer the nearest names."""
    known = sorted(known)
    nearest = difflib.get_close_matches(str(name).lower(), known, n=3)
    if nearest:
        return f"Unknown {kind} {name!r}. Did you mean {' or '.join(map(repr, nearest))}?"
    return f"Unknown {kind} {name!r}. Choose from: {', '.join(known) or '(none)'}."
