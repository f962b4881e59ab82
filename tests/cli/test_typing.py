"""The command line, as people type it."""

import codecs
import shlex

import pytest
from hypothesis import given
from hypothesis import strategies as st

import randjax
from randjax.cli import values
from randjax.experiments.grid.methods import describe_method, read_methods
from randjax.experiments.grid.subjects import read_problems

SOURCE = '''"""Größe der Abweichung."""
def loss(x):  # in µm
    return 3 * x[0]
'''


@pytest.fixture
def grid(command, monkeypatch, tmp_path):
    """The grid that a command would run."""
    for name in ("mine.py", "a,b.py", "my folder/v1, final.py"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(SOURCE, "utf-8")

    def read(typed):
        found = []

        def stop(grid, *arguments, **options):
            found.append(grid)
            raise KeyboardInterrupt

        monkeypatch.setattr("randjax.experiments.compare.describe_grid", stop)
        status, _, errors = command("compare", *shlex.split(typed))
        assert status == 130, errors
        return {
            "methods": list(found[0].methods),
            "problems": list(found[0].subjects),
            "dims": list(dict.fromkeys(case.dim for case in found[0].cases)),
            "noise": list(found[0].noises),
            "budget": found[0].protocol.budget.describe(),
            "seeds": len(found[0].seeds),
            "record": list(found[0].protocol.record),
        }

    return read


DIMS = ["2 --dims 10", "2 10", "2, 10", "2 ,10", "2 , 10", "2,10,", "'2 10'", "[2, 10]", "'2;10'"]
PROBLEMS = ["sphere, rosenbrock", "Sphere ROSENBROCK", "sphere --problems=rosenbrock"]
METHODS = ["matyas,spsa", "matyas, spsa", "'matyas spsa'", "Matyas SPSA", "matyas , spsa"]
NOISES = [
    "none --noise gaussian:0.1",
    "none,gaussian:0.1",
    "None, Gaussian: 0.1",
    "none gaussian 0.1",
]


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        *((f"spsa --dims {typed}", {"dims": [2, 10]}) for typed in DIMS),
        *((f"spsa --problems {t}", {"problems": ["sphere", "rosenbrock"]}) for t in PROBLEMS),
        *((typed, {"methods": ["matyas", "spsa"]}) for typed in METHODS),
        *((f"spsa --noise {t}", {"noise": ["none", "gaussian:0.1"]}) for t in NOISES),
        *((f"spsa --budget {t}", {"budget": 1000}) for t in ["1k", "1K", "1,000", "1_000", "1e3"]),
        ("spsa --budget '100 000' --seeds 1.5k", {"budget": 100_000, "seeds": 1500}),
        *((f"spsa --budget {t}", {"budget": "1000d"}) for t in ["1000d", "1kD", "'1,000 * dim'"]),
        ("spsa --dims 3 --dims 2", {"dims": [3, 2]}),
        ("spsa --noise gaussian 0.1", {"noise": ["gaussian:0.1"]}),
        (
            "\"'restart(matyas)'\" --noise “gaussian:1”",
            {"methods": ["restart(matyas)"], "noise": ["gaussian:1"]},
        ),
        ("spsa –dims 3", {"dims": [3]}),
        (
            "CMA-ES nelder-mead RandomSearch",
            {"methods": ["cma_es", "nelder_mead", "random_search"]},
        ),
        ("spsa --problems L1-norm", {"problems": ["l1_norm"]}),
        ("--dims 3 spsa --problems sphere matyas", {"methods": ["spsa", "matyas"], "dims": [3]}),
        ("--noise gaussian:1 spsa:a=1", {"methods": ["spsa:a=1"], "noise": ["gaussian:1"]}),
        ("spsa:a=1, 2,matyas", {"methods": ["spsa:a=1", "spsa:a=2", "matyas"]}),
        ("spsa:a=1 2", {"methods": ["spsa:a=1", "spsa:a=2"]}),
        ("spsa a=1 c=2 'spsa(a=3)'", {"methods": ["spsa:a=1,c=2", "spsa:a=3"]}),
        ("tuned=spsa:a=1 matyas", {"methods": ["tuned", "matyas"]}),
        ("'restart(matyas)',spsa", {"methods": ["restart(matyas)", "spsa"]}),
        (
            "spsa --noise alternating:0.5,0.25,outliers:size=5,uniform:1 + bias 2",
            {"noise": ["alternating:0.5,0.25", "outliers:size=5", "uniform:1+bias:2"]},
        ),
        ("matyas --record step_size, trials", {"record": ["step_size", "trials"]}),
        ("spsa --dims 2 --problems sphere,a,b.py:loss", {"problems": ["sphere", "loss"]}),
        (
            "spsa --dims 2 --problems 'my folder/v1, final.py:loss,sphere'",
            {"problems": ["loss", "sphere"]},
        ),
        ("spsa --dims 2 --problems 'mine.py::loss()'", {"problems": ["loss"]}),
    ],
)
def test_what_is_understood(grid, typed, expected):
    assert grid(typed).items() >= expected.items()


@pytest.mark.parametrize(
    ("typed", "message"),
    [
        ("spsa --budget 10 --budget=20", "--budget is given twice"),
        ("spsa --out a --out b", "--out is given twice"),
        ("spsa --seeds 10 20", "--seeds takes one value"),
        ("spsa --budget 1 000", "--budget takes one value"),
        ("spsa --budget 100 d", "--budget takes one value, without spaces"),
        ("spsa --budget 0.5d", "needs a whole number"),
        ("spsa --dim 3", "--dims"),
        ("spsa --noise gauss:0.1", "Did you mean 'gaussian'"),
        ("spsa --noise gaussian:10%", "must be a number"),
        ("spsa --memory 2 GB", "--memory takes one value"),
        ("spsa --budget 100,200", "100,200 is unclear"),
        ("spsa --budget 1.000", "1.000 is unclear"),
        ("spsa --seeds 1,2,3", "--seeds takes one count"),
        ("spsa --budget 1.2345k", "needs a whole number"),
        ("spsa --budget nan", "needs a whole number"),
        ("spsa --dims --seeds 3", "--dims needs a value"),
        ("spsa --dims 1,000", "write 1000"),
        ("spsa --dims 2-10", "no range"),
        ("spsa 10", "10 stands among the methods"),
        ("spsa --noise 0.1", "write gaussian:0.1"),
        ("spsa --noise gaussian:0.1 1", "write gaussian:1"),
        ("spsa --noise gaussian:0.1,1", "gaussian:0.1 and gaussian:1"),
        ("spsa --noise gaussian=0.1", "write gaussian:0.1"),
        ("spsa --noise 'gaussian(0.1)'", "write gaussian:0.1"),
        ("matyas,spas", "Did you mean 'spsa'"),
        ("'restart(matyas'", "parentheses do not match"),
        ("restart", "like restart(matyas)"),
        ("'restart(matyas, start=best)'", "Did you mean 'starts'"),
        ("spsa --problems sphere rosenbrok", "Did you mean 'rosenbrock'"),
        ("spsa --problems mine.py:loss", "give dims (--dims"),
        ("spsa --problems sphere,mine.py", "as in mine.py:loss"),
        ("spsa --problems sphere,yours.py:loss", "no file yours.py"),
        ("spsa --problems mine:loss", "as file.py:name"),
    ],
)
def test_what_is_refused_with_the_cause(command, tmp_path, typed, message):
    (tmp_path / "mine.py").write_text(SOURCE, "utf-8")
    status, _, errors = command("compare", *shlex.split(typed))
    assert status in (1, 2)
    assert message in errors
    assert errors.count("\n") == 1


def test_the_help_says_that_a_plain_function_needs_dims(command):
    assert "function in a file needs them" in " ".join(command("compare", "--help")[1].split())


@given(st.integers(1, 10**9))
def test_a_count_is_read_exactly_or_refused(count):
    for text in (f"{count}", f"{count:_}", f"{count / 1000:.3f}k", f"{count:.9e}"):
        assert values.read_count("budget", text) == count
    try:
        assert values.read_count("budget", f"{count:,}") == count
    except ValueError as error:
        assert "unclear" in str(error)


@pytest.mark.parametrize(
    ("text", "method"),
    [
        ("restart(matyas)", lambda: randjax.restart("matyas")),
        (
            "Restart(matyas:step_size=2, threshold=1, starts=best)",
            lambda: randjax.restart(randjax.Matyas(step_size=2, threshold=1), starts="best"),
        ),
        ("restart(matyas):max_starts=3", lambda: randjax.restart("matyas", max_starts=3)),
        (
            "chain(random_search, replicate(spsa:a=1, runs=3), shares=(1, 3))",
            lambda: randjax.chain(
                "random_search", randjax.replicate(randjax.SPSA(a=1), runs=3), shares=(1, 3)
            ),
        ),
    ],
)
def test_wrappers_work_in_text_and_their_labels_read_back(text, method):
    for given_as in (text, method()):
        ((label, _),) = read_methods(given_as).items()
        (again,) = read_methods(label).values()
        assert describe_method(again) == describe_method(method())


def test_a_sweep_may_be_inside_and_outside_a_wrapper():
    methods = read_methods({"r": "restart(matyas:step_size=1,2, max_starts=3,4)"})
    assert list(methods) == [f"r:step_size={s},max_starts={n}" for s in (1, 2) for n in (3, 4)]
    assert methods["r:step_size=2,max_starts=3"].method.step_size == 2


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "cp1252", "mac-roman", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_a_function_file_is_read_however_it_was_saved(tmp_path, encoding, ending):
    (tmp_path / "mine.py").write_bytes(SOURCE.replace("\n", ending).encode(encoding))
    assert read_problems(f"{tmp_path}/mine.py:loss")["loss"].problem.fn([2]) == 6


def test_a_code_page_is_never_guessed_where_it_matters(tmp_path):
    path, source = (
        tmp_path / "mine.py",
        "import randjax\nloss = randjax.Problem(sum, name='Größe')\n",
    )
    path.write_bytes(source.encode("cp1252"))
    with pytest.raises(ValueError, match=r"mine\.py is not in UTF-8, so line 2.*Save the file as"):
        read_problems(f"{path}:loss")
    for data in (
        b"# coding: cp1252\n" + path.read_bytes(),
        codecs.BOM_UTF16_BE + source.encode("utf-16-be"),
    ):
        path.write_bytes(data)
        assert list(read_problems(f"{path}:loss")) == ["Größe"]
