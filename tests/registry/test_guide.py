"""Follow "Write a plugin" to the letter, installing into a temporary folder."""

import os
import re
import shlex
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import randjax
from randjax import registry
from randjax.testing.suite import CHECKS

DOCS = Path(__file__).parents[2] / "docs"
BLOCK = re.compile(r'^```(\w+)(?: title="(.+?)")?\n(.*?)^```', re.MULTILINE | re.DOTALL)


def test_the_guides_plugin_builds_installs_conforms_and_runs_by_name(tmp_path):
    folder, site = tmp_path / "project", tmp_path / "site"
    folder.mkdir()
    environment = os.environ | {
        "PYTHONPATH": str(site),
        "XDG_CACHE_HOME": str(tmp_path / "cache"),
        "COLUMNS": "200",
    }

    def python(*arguments):
        done = subprocess.run(
            [sys.executable, *arguments],
            cwd=folder,
            env=environment,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    printed, snippets = {}, []
    for language, title, text in BLOCK.findall((DOCS / "plugins.md").read_text()):
        if title:
            (folder / title).parent.mkdir(parents=True, exist_ok=True)
            (folder / title).write_text(text)
        elif language == "python":
            snippets.append(text)
        elif language == "sh":
            for line in text.replace("\\\n", "").splitlines():
                command = shlex.split(line)
                if command[:2] == ["pip", "install"]:
                    command += ["--no-deps", "--target", str(site)]
                printed[" ".join(command[:2])] = python("-m", *command)
    python("-c", "\n".join(snippets))

    assert re.search(r"\b(3[89]|4\d) passed", printed["pytest tests"])
    assert re.search(r"luus_jaakola.*randjax-luus-jaakola", printed["randjax list"])
    frame = randjax.load(folder / "runs/first").frame
    final = frame[frame.evaluations == frame.evaluations.max()]
    on_sphere = final[final.problem == "sphere"].groupby("method", observed=True).regret.median()
    assert on_sphere["luus_jaakola"] < 1e-3 * on_sphere["random_search"]
    assert on_sphere["mirrored"] < 1e-3 * on_sphere["random_search"]
    assert final[final.method == "mirrored"].step_size.max() < 0.1
    assert (folder / "runs/first/convergence.png").read_bytes().startswith(b"\x89PNG")
    assert "luus_jaakola" not in registry.available()
    assert not list(metadata.distributions(name="randjax-luus-jaakola"))


def test_the_conformance_page_lists_every_check():
    listed = re.findall(r"^\| `(\w+)` \|", (DOCS / "conformance.md").read_text(), re.MULTILINE)
    assert listed == list(CHECKS)
