"""No released name, argument, flag or method's module path disappears."""

import re
import runpy
from pathlib import Path

import griffe

HERE = Path(__file__).parent
RELEASED = (HERE / "released_interface.txt").read_text()
interface = runpy.run_path(str(HERE / "interface.py"))


def breaks(old, new):
    modules = [griffe.visit("interface", Path("interface.py"), text) for text in (old, new)]
    changes = griffe.find_breaking_changes(*modules)
    return [f"{change.obj.path}: {change.kind.value}: {change.old_value}" for change in changes]


def test_the_released_interface_is_kept():
    paths = [name.replace("__", ".") for name in re.findall(r"^class (randjax\w*)", RELEASED, re.M)]
    lines = [line for path in paths for line in interface["module_lines"](path)]
    assert breaks(RELEASED, "\n".join(lines + interface["command_lines"]())) == []


def test_the_check_notices_a_lost_name_argument_or_flag():
    for old, new in [
        ("def maximize(", "def maximise("),
        (" confirm=", " sure="),
        ("_seeds:", "_s:"),
    ]:
        assert breaks(RELEASED, RELEASED.replace(old, new))
