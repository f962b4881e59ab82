"""The LaTeX report. Where pdflatex and pdftotext are installed, it is compiled and read back."""

import re
import shutil
import subprocess

import numpy as np
import pytest

from randjax.experiments.presentation.latex import escape

LABELS = ["$x_1$&50%", r"\input{evil}#~^", "[bold]a--b", "*Größe<1|方法"]


@pytest.fixture(scope="module")
def folder(fabricate, tmp_path_factory):
    folder = tmp_path_factory.mktemp("paper")
    runs = np.random.default_rng(0).uniform(1, 2, (6, 1)) * [1, 0.1, 0.01]
    scores = {(label, "p_1", 3): runs * [1, i, i] for i, label in enumerate(LABELS, 1)}
    fabricate(scores, [1, 10, 100]).report(folder / "report.html", latex=folder)
    return folder


def test_the_document_holds_every_table_and_figure(folder):
    main = (folder / "evaluation.tex").read_text("utf-8")
    named = set(re.findall(r"\{(\w+\.(?:tex|pdf))\}", main))
    assert named == {path.name for path in folder.iterdir()} - {"evaluation.tex", "report.html"}
    assert named >= {"ranking.tex", "summary.tex", "convergence.pdf", "data_profiles.pdf"}
    assert b"/FontFile2" in (folder / "convergence.pdf").read_bytes()  # Journals refuse Type 3.
    ranking = (folder / "ranking.tex").read_text("utf-8")
    places = [ranking.index(escape(label)) for label in LABELS]
    assert places == sorted(places)


def test_no_label_is_read_as_a_command():
    assert escape(LABELS[0]) == r"\$x\_1\$\&50\%"
    assert escape(LABELS[1]).startswith(r"\textbackslash{}input\{evil\}\#")
    assert escape(LABELS[2]) == "{[}bold{]}a-{}-b"


def has_latex():
    packages = ["kpsewhich", "booktabs.sty", "lmodern.sty"]
    programs = all(map(shutil.which, ["kpsewhich", "pdflatex", "pdftotext"]))
    return programs and subprocess.run(packages, capture_output=True).returncode == 0


@pytest.mark.skipif(not has_latex(), reason="needs LaTeX")
def test_it_compiles_and_prints_its_labels_as_written(folder, tmp_path):
    def run(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
        assert done.returncode == 0, done.stdout[-2000:]
        return done.stdout.decode(errors="replace")

    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    run("pdflatex", "-interaction=nonstopmode", "-halt-on-error", "evaluation")
    verdict = run("pdftotext", "-l", "1", "evaluation.pdf", "-").partition("Final answers")[0]
    assert all(label in verdict for label in [*LABELS[:3], "*Größe<1|(U+65B9)(U+6CD5)"]), verdict
    assert all(label in run("pdftotext", "convergence.pdf", "-") for label in LABELS[:3])
