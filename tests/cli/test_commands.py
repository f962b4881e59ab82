import os
import socket
import subprocess
import sys

import jax
import pandas as pd
import pytest

import randjax
from randjax.cli import setup

SMALL = ["--seeds", "12", "--budget", "6e1", "--history", "8", "--noise", "gaussian:0.1"]


def test_compare_then_report(command, tmp_path):
    status, table, progress = command("compare", "matyas", "random_search", *SMALL, "--out", "r")
    assert status == 0
    assert "24/24" in progress
    final = randjax.load("r").final
    assert table.startswith("matyas ranks first of 2 methods. It beats random_search in")
    assert "exponent" not in table
    *_, row = [line.split() for line in table.splitlines() if "random_search" in line]
    median = final[final.method == "random_search"].regret.median()
    assert float(row[1]) == pytest.approx(median, rel=0.01)
    assert (tmp_path / "r/convergence.png").read_bytes().startswith(b"\x89PNG")

    assert command("report", "r", "--target", "1e9", "--baseline", "random_search")[0] == 0
    assert (tmp_path / "r/report.html").read_text("utf-8").count("<img") == 6
    assert (tmp_path / "r/latex/convergence.pdf").read_bytes().startswith(b"%PDF")
    assert pd.read_csv("r/ranking.csv").method.tolist() == ["matyas", "random_search"]
    assert pd.read_csv("r/summary.csv").success_rate.tolist() == [1, 1]
    assert pd.read_csv("r/paired.csv").baseline.tolist() == ["random_search"]


def test_problems_from_a_file_with_a_failing_cell(command, tmp_path):
    (tmp_path / "neighbour_of_mine.py").write_text("CENTRE = 1.0")
    (tmp_path / "mine.py").write_text(
        "import randjax\nfrom neighbour_of_mine import CENTRE\n"
        "good = randjax.Problem(lambda x: ((x - CENTRE) ** 2).sum(), name='[bold]:x:', minimum=0)\n"
        "def bad(x):\n    raise KeyError('oops')\n"
        "if __name__ == '__main__':\n    raise SystemExit('ran as a script')\n"
    )
    problems = ["--problems", "mine.py:good,mine.py:bad", "--dims", "3"]
    status, table, errors = command("compare", "matyas", *problems, *SMALL, "-q", "--x64")
    assert status == 1
    assert "[bold]:x:, d=3" in table
    assert "failed" in table
    assert errors == (
        "randjax: warning: 12 of 12 runs of matyas on bad, d=3, gaussian:0.1 raised "
        "KeyError: 'oops' (mine.py, line 5)\n"
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare", "Missing argument"),
        ("comprae", "No such command"),
        ("compare spsa --seed 3", "--seeds"),
        ("compare spssa", "Did you mean 'spsa'"),
        ("compare spsa:aa=1", "Unknown option 'aa'"),
        ("compare spsa:a=fast", "a must be a number"),
        ("compare spsa --dims 2,x", "--dims needs a whole number"),
        ("compare spsa --seeds 1e14", "PB"),
        ("compare spsa --budget 0", "budget must be at least 1"),
        ("compare spsa --key -1", "--key"),
        ("compare spsa --target nan", "--target needs a finite number"),
        ("compare spsa --noise gaussian:x", "sigma must be a number"),
        ("compare spsa --problems broken.py:f", "broken.py failed to load: SyntaxError"),
        ("compare spsa --problems fine.py:los --dims 2", "Did you mean 'loss'"),
        ("compare matyas --problems fine.py:loss --dims 2 -q", "randjax.BlackBox"),
        ("compare spsa --out .", "holds files but no randjax results"),
        ("compare spsa --out fine.py/below", "Not a directory"),
        ("report nowhere", "nowhere is not a folder"),
        ("list metods", "Did you mean 'methods'"),
    ],
)
def test_a_mistake_gives_one_line(command, tmp_path, arguments, message):
    (tmp_path / "broken.py").write_text("def f(:")
    (tmp_path / "fine.py").write_text("import math\ndef loss(x):\n    return math.sin(x[0])")
    status, table, errors = command(*arguments.split())
    assert status != 0
    assert not table
    assert errors.startswith("randjax: error: ")
    assert errors.count("\n") == 1
    assert message in errors


def test_an_absent_scheduler_or_dask_gives_one_line(command, monkeypatch):
    monkeypatch.setattr(setup, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        arguments = "compare", "spsa", "--scheduler", f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        status, _, errors = command(*arguments)
    assert (status, errors.count("\n")) == (1, 1)
    assert "no Dask scheduler answers" in errors
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert "dask extra" in command(*arguments)[2]


def test_ctrl_c_is_quiet(command, tmp_path):
    (tmp_path / "stop.py").write_text("def loss(x):\n    raise KeyboardInterrupt")
    status, table, errors = command(
        "compare", "matyas", "--problems=stop.py:loss", "--dims=2", "-q"
    )
    assert (status, table, errors.strip()) == (130, "", "")


def test_list(command):
    status, text, _ = command("list")
    rows = {line.split()[0]: line for line in reversed(text.splitlines()) if line.strip()}
    assert status == 0
    assert rows.keys() >= {
        *randjax.available(),
        *randjax.available("problem"),
        "classic",
        "coordinate",
    }
    assert f"randjax {randjax.__version__}" in rows["spsa"]
    assert "handles_noise" in rows["spsa"]
    assert randjax.Matyas.__doc__.splitlines()[0] in rows["matyas"]
    assert "probability=0.05, size=10" in rows["outliers"]


@pytest.mark.parametrize("arguments", [["--help"], ["compare", "--help"], []])
def test_help_loads_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "randjax", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    loaded = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "Usage: randjax" in done.stdout
    assert "typer" in loaded
    assert not loaded & {"jax", "numpy", "pandas", "matplotlib"}


def test_a_repeated_command_reuses_compiled_programs(tmp_path):
    def run():
        command = [sys.executable, "-m", "randjax", "compare", "random_search", *SMALL, "-q"]
        inherited = {k: v for k, v in os.environ.items() if "COMPILATION_CACHE" not in k}
        settings = {"XDG_CACHE_HOME": str(tmp_path), "JAX_LOG_COMPILES": "1"}
        settings["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"  # however fast the machine is
        return subprocess.run(command, env=inherited | settings, capture_output=True, text=True)

    first, second = run(), run()
    assert list((tmp_path / "randjax/jax").iterdir())
    assert "Compiling jit(program" in first.stderr
    assert "Compiling jit(program" not in second.stderr
    assert first.stdout == second.stdout


@pytest.mark.parametrize("case", ["free", "jax has a folder", "jax forbids it", "unwritable"])
def test_the_cache_yields_to_jax_and_to_a_bad_home(tmp_path, monkeypatch, case):
    settings = {
        "jax_compilation_cache_dir": "theirs" if case == "jax has a folder" else None,
        "jax_enable_compilation_cache": case != "jax forbids it",
    }
    changes = {}
    monkeypatch.setattr(type(jax.config), "values", property(lambda self: settings))
    monkeypatch.setattr(jax.config, "update", changes.__setitem__)
    monkeypatch.setenv("XDG_CACHE_HOME", __file__ if case == "unwritable" else str(tmp_path))
    setup.keep_compiled_programs()
    expected = str(tmp_path / "randjax/jax") if case == "free" else None
    assert changes.get("jax_compilation_cache_dir") == expected
