"""A griffe extension that fits randjax's docstrings and classes to the API pages."""

import re
from typing import Any

import griffe

_SEVERAL_NAMES = re.compile(r"^ +\w+(, \w+)+:", re.MULTILINE)
_FIELD_HELPERS = ("number(", "option(", "eqx.field(")
_PARTS = ("Algorithm", "Estimator", "Noise")


class Manual(griffe.Extension):
    """Keeps `a, b: text` as one entry, and gives a class of hyperparameters its signature."""

    def on_instance(self, *, obj: griffe.Object, **context: Any) -> None:
        if obj.docstring is not None:
            # The parser would read whatever follows a plain space as a type.
            obj.docstring.value = _SEVERAL_NAMES.sub(
                lambda names: names[0].replace(", ", ",\N{NO-BREAK SPACE}"), obj.docstring.value
            )

    def on_attribute(self, *, attr: griffe.Attribute, **context: Any) -> None:
        if str(attr.value).startswith("_"):  # How it is made is private.
            attr.value = None

    def on_class(self, *, cls: griffe.Class, **context: Any) -> None:
        members = (m for owner in [*reversed(cls.mro()), cls] for m in owner.members.values())
        fields = {member.name: _default(member.value) for member in members if _is_field(member)}
        if fields and "__init__" not in cls.members:
            kind = griffe.ParameterKind.keyword_only
            keywords = (griffe.Parameter(k, kind=kind, default=v) for k, v in fields.items())
            parameters = griffe.Parameters(griffe.Parameter("self"), *keywords)
            cls.set_member("__init__", griffe.Function("__init__", parameters=parameters))


def _is_field(member: Any) -> bool:
    """Whether it is a hyperparameter of a method, an estimator or a noise model."""
    if not isinstance(member, griffe.Attribute) or member.name.startswith("_"):
        return False
    is_part = any(base.name in _PARTS for base in member.parent.mro())
    return is_part and str(member.value).startswith(_FIELD_HELPERS)


def _default(call: Any) -> str | None:
    given = {a.name if _is_keyword(a) else "default": a for a in call.arguments}
    default = given.get("default")
    return None if default is None else str(default.value if _is_keyword(default) else default)


def _is_keyword(argument: Any) -> bool:
    return isinstance(argument, griffe.ExprKeyword)
