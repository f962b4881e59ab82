"""A block of runs shares each call of the method's step, and nothing else."""

import chex
import jax
import numpy as np
import pytest

import randjax
from randjax.drivers.plan import Arguments
from randjax.drivers.stepwise import stepper
from randjax.drivers.stepwise.lockstep import minimize_in_lockstep


def bowl(x, rng):
    return np.sum((x - 1) ** 2) + 0.01 * rng.normal()


def broken(x, evaluation):
    return 1 / (evaluation - 7)


def call(seed, fn=bowl, budget=40):
    given = Arguments([0.0, 0.0], jax.random.key(seed), budget, "adaptive_matyas", history=4)
    return randjax.BlackBox(fn), given


def course(result):
    return result.history, result.value_error, result.evaluations


def test_a_run_is_that_of_minimize_and_its_company_changes_no_bit():
    calls = [call(0), call(1, broken), call(2, budget=25), call(3)]
    together = minimize_in_lockstep(calls)
    assert isinstance(together.pop(1), ZeroDivisionError)
    for (box, given), result in zip([calls[0], *calls[2:]], together, strict=True):
        (alone,) = minimize_in_lockstep([(box, given)])
        chex.assert_trees_all_equal(course(result), course(alone))
        plain = randjax.minimize(box, **given._asdict())
        chex.assert_trees_all_close(course(result), course(plain), rtol=1e-9)


class Bowls(randjax.Problem):
    black_box = lockstep = True

    def __init__(self, events):
        super().__init__(name="bowls", dim=2)
        self.events = events

    def build(self, key, dim, run):
        if run.seed == 1:
            raise OSError("no licence left")
        self.events.append("open")
        box = randjax.BlackBox(broken if run.seed == 2 else bowl)
        return randjax.problems.Instance(box, np.zeros(2), close=lambda: self.events.append("shut"))


@pytest.mark.filterwarnings("ignore")
def test_compare_steps_the_seeds_together_and_an_error_costs_only_its_own(monkeypatch):
    events, counts, step = [], [], stepper.Stepper._call_for_block

    def counted(self, words, values):
        counts.append(len(words))
        return step(self, words, values)

    monkeypatch.setattr(stepper.Stepper, "_call_for_block", counted)
    frame = randjax.compare("adaptive_matyas", Bowls(events), seeds=5, budget=40).frame
    assert events[-8:] == ["open"] * 4 + ["shut"] * 4
    assert (counts.count(4), counts.count(3)) == (6, 34)
    assert set(frame.dropna(subset="value")["seed"]) == {0, 3, 4}
