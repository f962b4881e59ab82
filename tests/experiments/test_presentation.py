import base64
import csv
import html.parser
import io
from xml.etree import ElementTree

import jax
import numpy as np
import pytest
from matplotlib import pyplot

import randjax
from randjax import plots, problems
from randjax.experiments.presentation import figures
from randjax.experiments.presentation.export import number

MARKS = [1, 10, 100]
SPREAD = np.arange(1.0, 6.0)[:, None] / MARKS
LABELS = ["$\\nope{$", "_hidden", "=1+1", "<b>[bold]&", "метод 方法"]


def line(ax, label):
    (found,) = [line for line in ax.lines if line.get_label() == label]
    return found.get_xydata().T


def test_convergence_draws_the_median_the_quartiles_and_the_slope(fabricate):
    results = fabricate({("m", "p", 3): SPREAD}, MARKS)
    given = pyplot.subplots()[1]
    assert plots.convergence(results, slope=-0.5, ax=given) is given
    np.testing.assert_allclose(line(given, "m"), [MARKS, [3, 0.3, 0.03]])
    band = given.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(np.unique(band[band[:, 0] == 10, 1]), [0.2, 0.4])
    assert np.polyfit(*np.log(line(given, "slope −0.5")), 1)[0] == pytest.approx(-0.5)
    assert given.get_yscale() == "log"


def test_convergence_shows_zeros_and_failures(fabricate):
    scores = {("exact", "p", 3): SPREAD * [1, 1, 0], ("lost", "p", 3): SPREAD * np.nan}
    ax = plots.convergence(fabricate(scores, MARKS), band="interval")
    assert ax.get_ylim()[0] < 0 < 5 < ax.get_ylim()[1]
    assert [text.get_text() for text in ax.texts] == [
        "lost: 5 of 5 failed",
        "no added noise · 5 seeds · band: 95% interval",
    ]


def test_targets_pool_only_what_all_methods_ran(fabricate):
    scores = {
        ("a", "p", 3): [[5, 0.5, 5], [5, 5, 0.05]],
        ("b", "p", 3): [[5, 5, 5]],
        ("b", "easy", 3): [[0, 0, 0]],
    }
    ax = plots.targets(fabricate(scores, MARKS), levels=[1, 0.1])
    assert line(ax, "a")[1].tolist() == [0, 0.25, 0.75]
    assert line(ax, "b")[1].tolist() == [0, 0, 0]


def test_cost_is_the_expected_running_time(fabricate):
    scores = {("m", "p", 3): [[1, 0, 0], [1, 1, 1]], ("m", "p", 9): [[1, 1, 1]] * 2}
    ax = plots.cost(fabricate(scores, MARKS), target=0.01)
    assert line(ax, "m").tolist() == [[3, 9], [110, np.inf]]
    assert ax.lines[1].get_xydata().tolist() == [[9, 200]]


def test_paths_from_a_folder_lie_on_their_own_instance(small, tmp_path, no_plot):
    results = small("matyas", {"bowl": "sphere"}, out=tmp_path, key=jax.random.key(2))
    ax = plots.paths(randjax.load(tmp_path), seed=4)
    key = jax.random.split(jax.random.fold_in(jax.random.key(2), 4), 3)[0]
    instance = problems.sphere.instance(key, 2)
    np.testing.assert_allclose(line(ax, "optimum")[:, 0], instance.minimizer)
    distances = np.linalg.norm(line(ax, "matyas").T - instance.minimizer, axis=1)
    np.testing.assert_allclose(distances, results.frame.query("seed == 4").distance, rtol=1e-4)
    contours = ax.collections[-1]
    ring = contours.get_paths()[3].vertices
    heights = np.sum((ring - np.asarray(instance.minimizer)) ** 2, axis=1)
    np.testing.assert_allclose(heights, contours.levels[3], rtol=0.02)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (plots.convergence, "Give problem, one of: p, q"),
        (lambda r: plots.convergence(r, problem="p", band="iqr"), "Unknown band"),
        (lambda r: plots.convergence(r, problem="p", measure="regret"), "optimum is unknown"),
        (lambda r: plots.convergence(r, problem="p", methods="n"), "Unknown method"),
        (lambda r: plots.cost(r, problem="p"), "give target"),
        (plots.targets, "No problem with a known regret"),
        (plots.paths, "Unknown dim 2"),
    ],
)
def test_plots_say_what_they_need(fabricate, draw, message):
    scores = {("m", "p", 3): SPREAD, ("m", "q", 3): SPREAD}
    with pytest.raises(ValueError, match=message):
        draw(fabricate(scores, MARKS, optimum_known=False))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("scores", [[[np.nan]], [[0.0]], [[-1.0]], [[1.0]], [[np.nan] * 3]])
def test_degenerate_results_still_draw(fabricate, scores):
    figure = fabricate({("m", "p", 3): scores}, MARKS[: len(scores[0])]).plot()
    figures.save(figure, file := io.BytesIO(), "png")
    assert file.getvalue().startswith(b"\x89PNG")


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.links, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attrs):
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


def test_labels_stay_text_in_the_report_its_plots_and_csv(fabricate, tmp_path):
    scores = {(label, "$p", d): SPREAD * i for i, label in enumerate(LABELS, 1) for d in (3, 4)}
    results = fabricate(scores, MARKS)
    page = Page(results.report(tmp_path / "report.html").read_text("utf-8"))
    assert set(LABELS) <= set(page.texts)
    images = [link for link in page.links if not link.startswith("#")]
    assert len(images) == 7
    for image in images:
        drawing = base64.b64decode(image.removeprefix("data:image/svg+xml;base64,"), validate=True)
        assert set(LABELS) <= set(ElementTree.fromstring(drawing).itertext())

    for path in results.to_csv(tmp_path, history=True):
        rows = list(csv.DictReader(io.StringIO(path.read_text("utf-8"))))
        assert {row["method"] for row in rows} >= {"'=1+1", *LABELS[3:]}
    assert len(rows) == len(results.frame)


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.0123456, "0.0123"), (2.15e-5, "2.15e-5"), (99.96, "100"), (34800.2, "34,800"), (0, "0")],
)
def test_numbers_are_short(value, text):
    assert number(value) == text


def test_a_single_run_at_a_single_count_has_a_report(fabricate, tmp_path):
    results = fabricate({("m", "p", 3): [[0.5]]}, [7])
    page = Page(results.report(tmp_path / "deep" / "report.html").read_text("utf-8"))
    assert "0.500" in page.texts
    assert "Paired comparisons" not in page.texts
    assert results.summary()[["median_low", "exponent"]].isna().all(axis=None)
