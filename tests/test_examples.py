"""Every example runs from another folder, and checks its own result."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = sorted((Path(__file__).parent.parent / "examples").glob("**/*.py"))
# These compile as they do for a user. They cover `compare`, `vmap`, a black box and gradients.
AS_FOR_A_USER = {"rates", "granichin", "slow_simulator", "digits", "cartpole"}


@pytest.mark.parametrize("script", EXAMPLES, ids=lambda path: path.stem)
def test_example_runs(script, tmp_path, users_environment):
    assert re.search(r"^ +(assert |raise SystemExit)", script.read_text("utf-8"), re.MULTILINE)
    if script.stem == "cartpole":
        pytest.importorskip("gymnax")
    environment = users_environment if script.stem in AS_FOR_A_USER else dict(os.environ)
    environment |= {"MPLBACKEND": "Agg", "PYTHONOPTIMIZE": ""}
    run = subprocess.run(
        [sys.executable, script], cwd=tmp_path, env=environment, capture_output=True, text=True
    )
    assert run.returncode == 0, run.stdout + run.stderr
    assert run.stdout.strip()
