"""A budget that is a multiple of the dimension."""

import pytest
from pandas.testing import assert_frame_equal

import randjax
from randjax.experiments import plots

pytestmark = pytest.mark.usefixtures("no_plot")


def stay(fn, x0, budget):
    for _ in range(budget):
        fn(x0)


METHODS = ["matyas", randjax.Solver(stay)]


def test_each_dimension_gets_its_multiple_and_a_folder_extends(small, tmp_path):
    small(METHODS, "sphere", budget="30d", out=tmp_path)
    small(METHODS, "sphere", budget="30 * D", dims=3, out=tmp_path)
    results = randjax.load(tmp_path)
    assert (results.final.spent == 30 * results.final.dim).all()
    assert (results.final.evaluations == results.final.spent).all()
    plain = small(METHODS, "sphere", budget=60)
    assert_frame_equal(results.frame.query("dim == 2"), plain.frame)
    assert_frame_equal(results.summary().query("dim == 2"), plain.summary())
    assert_frame_equal(
        results.ranking(dim=2, evaluations="6d"), plain.ranking(dim=2, evaluations=12)
    )
    assert results.ranking().method[0] == "matyas"
    assert plots.convergence(results, dim=3).lines[0].get_xdata()[-1] == 90
    assert plots.targets(results, per_dim=True).lines[0].get_xdata()[-1] == 30
    assert plots.data_profile(results).lines[0].get_xdata()[-1] == 90 / 4
    with pytest.raises(ValueError, match="budget 30d, not 60"):
        small(METHODS, "sphere", budget=60, out=tmp_path)


@pytest.mark.parametrize("budget", ["d", "0d", "1.5d", "30", "-3d"])
def test_other_text_is_refused(small, budget):
    with pytest.raises(ValueError, match="such as '100d'"):
        small("matyas", "sphere", budget=budget)
