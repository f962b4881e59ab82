"""No released name, argument, flag or module path disappears."""

import re
import runpy
from pathlib import Path

import griffe
import pytest

HERE = Path(__file__).parent
RELEASED = {path.parent.name: path.read_text() for path in sorted(HERE.glob("*/*/interface.txt"))}
interface = runpy.run_path(str(HERE / "interface.py"))


def breaks(old, new):
    modules = [griffe.visit("interface", Path("interface.py"), text) for text in (old, new)]
    changes = griffe.find_breaking_changes(*modules)
    return [f"{change.obj.path}: {change.kind.value}: {change.old_value}" for change in changes]


@pytest.mark.parametrize("release", RELEASED)
def test_the_released_interface_is_kept(release):
    modules = re.findall(r"^class (randjax\w*)", RELEASED[release], re.M)
    lines = [line for m in modules for line in interface["module_lines"](m.replace("__", "."))]
    assert breaks(RELEASED[release], "\n".join(lines + interface["command_lines"]())) == []


def test_the_check_notices_a_lost_name_argument_flag_or_module():
    released = RELEASED["8a12161"]
    for old, new in [
        ("def maximize(", "def maximise("),
        (" confirm=", " sure="),
        ("_seeds:", "_s:"),
        ("class randjax__core__markers:", "class randjax__markers:"),
    ]:
        assert breaks(released, released.replace(old, new))
