"""Write the installed randjax's public interface as Python text, for griffe to compare.

Each module stands as a class. The signatures come from the live objects, because Equinox makes
the constructors and the top-level names load lazily. After a release, run this file and put its
output in `interface.txt`, in that release's folder of `samples`.
"""

import dataclasses
import importlib
import inspect
from importlib.metadata import entry_points

import typer

import randjax

MODULES = [
    "randjax",
    "randjax.gradients",
    "randjax.experiments.plots",
    "randjax.problems",
    "randjax.problems.functions",
    "randjax.problems.noise",
    "randjax.registry",
    "randjax.sampling",
    "randjax.testing",
    "randjax.theory",
]


def describe(everything=False):
    """The interface. Unless `everything`, a method shows only its options, and not its hooks."""
    homes = {}
    for name in randjax.__all__:
        if home := home_of(name):
            homes.setdefault(home, []).append(name)
    lines = []
    for path in MODULES:
        lines += module_lines(path, None, everything)
    for path, names in sorted(homes.items()):
        lines += module_lines(path, names, everything)
    return "\n".join([*lines, *command_lines()]) + "\n"


def home_of(name):
    """The module or package that a top-level name comes from, unless `MODULES` has it."""
    parts = getattr(getattr(randjax, name), "__module__", "").split(".")
    if parts[0] != "randjax":
        return None
    paths = (".".join(parts[:end]) for end in range(2, len(parts) + 1))
    found = getattr(randjax, name)
    home = next(p for p in paths if getattr(importlib.import_module(p), name, None) is found)
    return None if home in MODULES else home


def module_lines(path, names=None, everything=True):
    module = importlib.import_module(path)
    if names is None:
        names = getattr(module, "__all__", None) or [
            name
            for name, value in vars(module).items()
            if not name.startswith("_") and (everything or is_from(value, path))
        ]
    members = [
        line
        for name in sorted(names)
        for line in object_lines(name, getattr(module, name), everything)
    ]
    return block(path.replace(".", "__"), members)


def is_from(value, path):
    return getattr(value, "__module__", None) == path or isinstance(value, randjax.Problem)


def object_lines(name, value, everything):
    if inspect.isfunction(value) or inspect.ismethod(value):
        return [f"def {name}{signature(value)}: ..."]
    if not inspect.isclass(value) or not value.__module__.startswith("randjax"):
        return [f"{name}: ..."]
    members = {}
    if everything or value is randjax.Algorithm or not issubclass(value, randjax.Algorithm):
        for base in reversed(value.__mro__):
            if base.__module__.startswith("randjax"):
                members |= {member: getattr(value, member, None) for member in vars(base)}
    if dataclasses.is_dataclass(value):
        members |= dict.fromkeys(field.name for field in dataclasses.fields(value))
    lines = []
    if inspect.isfunction(init := inspect.unwrap(value.__init__)):
        lines.append(f"def __init__{signature(init)}: ...")
    for member in sorted(member for member in members if not member.startswith("_")):
        is_function = inspect.isroutine(members[member])
        lines += object_lines(member, members[member] if is_function else None, everything)
    return block(name, lines)


def signature(function):
    """The public parameters' names and kinds, and which have defaults."""
    parameters = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else None)
        for p in inspect.signature(function).parameters.values()
        if not p.name.startswith("_")
    ]
    return str(inspect.Signature(parameters))


def command_lines():
    (script,) = entry_points(group="console_scripts", name="randjax")
    app = importlib.import_module(f"{script.module}.commands").app
    lines = []
    for name, command in sorted(typer.main.get_command(app).commands.items()):
        flags = sorted(flag for p in command.params for flag in p.opts if flag.startswith("-"))
        lines += block(name, [f"flag{flag.replace('-', '_')}: ..." for flag in flags])
    return block("command_line", lines)


def block(name, lines):
    return [f"class {name}:", *(f"    {line}" for line in lines or ["pass"])]


if __name__ == "__main__":
    print(describe(), end="")
