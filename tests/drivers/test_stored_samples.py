"""Folders in checkpoint format 2 keep opening. Running this file made them, once and for good."""

import shutil
import sys
from pathlib import Path

import jax
import pytest

import randjax

SAMPLES = Path(__file__).parent / "samples"
SETTINGS = {"key": jax.random.key(0), "method": randjax.RandomSearch(batch_size=8)}


def open_study(folder, budget):
    x0 = {"rate": randjax.Real(0.1, lower=1e-4, upper=1, log=True), "mode": randjax.Choice([3, 5])}
    return randjax.Study(x0, budget=budget, checkpoint=folder, **SETTINGS)


def cost(x):
    return x["rate"] * x["mode"]


def compiled_run(folder, **options):
    return randjax.minimize(
        lambda x: ((x - 1) ** 2).sum(),
        (0.0, 0.0),
        budget=100,
        checkpoint=folder,
        **SETTINGS,
        **options,
    )


@pytest.mark.filterwarnings("error::UserWarning")
def test_an_extended_study_with_a_pending_trial(tmp_path):
    folder = shutil.copytree(SAMPLES / "study_v2", tmp_path / "study")
    frame, study = randjax.read_evaluations(folder), open_study(folder, 40)
    assert [trial.number for trial in study.pending] == [3] and study.ask().number == 26
    assert len(frame) == 24 and frame["value"].tolist() == pytest.approx(cost(frame).tolist())
    assert study.result().value == frame["value"].min()


def test_a_stopped_run_of_a_jax_function(tmp_path):
    seen = []
    folder = shutil.copytree(SAMPLES / "compiled_v2", tmp_path / "run")
    result = compiled_run(folder, callback=seen.append)
    assert seen[0].evaluations == 48
    assert result.value == pytest.approx(float(compiled_run(None).value), rel=1e-4)


if __name__ == "__main__":
    for budget, count in ((20, 20), (40, 5)):
        study = open_study(Path(sys.argv[1]) / "study_v2", budget)
        for _ in range(count):
            if (trial := study.ask()).number != 3:
                study.tell(trial, cost(trial.x))
    compiled_run(Path(sys.argv[1]) / "compiled_v2", callback=lambda p: p.evaluations == 48)
