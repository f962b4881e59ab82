"""A griffe extension that fits randjax's docstrings and classes to the API pages."""

import re
from typing import Any

import griffe

_SEVERAL_NAMES = re.compile(r"^ +\w+(, \w+)+:", re.MULTILINE)
_FIELD_HELPERS = ("number(", "option(")


class Manual(griffe.Extension):
    """Keeps `a, b: text` as one entry, and gives a class of hyperparameters its signature."""

    def on_instance(self, *, obj: griffe.Object, **context: Any) -> None:
        if obj.docstring is not None:
            # The parser would read whatever follows a plain space as a type.
            obj.docstring.value = _SEVERAL_NAMES.sub(
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), obj.docstring.value
            )

    def on_class(self, *, cls: griffe.Class, **context: Any) -> None:
        members = (m for owner in [*reversed(cls.mro()), cls] for m in owner.members.values())
        fields = {
            member.name: _default(member.value)
            for member in members
            if isinstance(member, griffe.Attribute) and str(member.value).startswith(_FIELD_HELPERS)
        }
        if fields and "__init__" not in cls.members:
            kind = griffe.ParameterKind.keyword_only
            keywords = (griffe.Parameter(k, kind=kind, default=v) for k, v in fields.items())
            parameters = griffe.Parameters(griffe.Parameter("self"), *keywords)
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def _default(call: Any) -> str | None:
    positional = [item for item in call.arguments if not isinstance(item, griffe.ExprKeyword)]
    return str(positional[0]) if positional else None
