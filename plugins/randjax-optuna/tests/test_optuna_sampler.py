"""The sampler inside real Optuna studies."""

import math
import pickle
import time

import jax
import numpy as np
import optuna
import pytest
from optuna import distributions
from randjax_optuna import Sampler
from randjax_optuna.space import Space

import randjax

optuna.logging.set_verbosity(optuna.logging.ERROR)


def create(direction="minimize", **options):
    sampler = Sampler(**{"seed": 0, "method": "adaptive_matyas", **options})
    return optuna.create_study(direction=direction, sampler=sampler)


def bowl(trial):
    x, rate = trial.suggest_float("x", -5, 5), trial.suggest_float("rate", 1e-6, 1, log=True)
    return (x - 2) ** 2 + (math.log10(rate) + 4) ** 2


@pytest.mark.parametrize(("direction", "sign"), [("minimize", 1), ("maximize", -1)])
def test_the_default_method_in_both_directions(direction, sign):
    study = create(direction, method="auto")
    study.optimize(lambda trial: sign * bowl(trial), n_trials=80)
    assert study.best_params == pytest.approx({"x": 2, "rate": 1e-4}, rel=0.02)


def test_integers_categories_and_parameters_that_only_some_trials_have():
    def mixed(trial):
        kind = trial.suggest_categorical("kind", ["a", None, "best"])
        extra = trial.suggest_float("extra", 0, 1) if kind == "a" else 0
        count, fixed = trial.suggest_int("count", 1, 20), trial.suggest_int("fixed", 3, 3)
        return bowl(trial) + (count - 17) ** 2 + 5 * (kind != "best") + extra + fixed

    study = create()
    study.optimize(mixed, n_trials=200)
    assert (study.best_params["kind"], study.best_params["count"]) == ("best", 17)
    assert study.best_value < 3.1


def test_a_small_grid_is_searched_without_many_repeats():
    study = create()
    study.optimize(lambda t: sum(abs(t.suggest_int(n, 0, 9) - 7) for n in "ab"), n_trials=30)
    assert study.best_value == 0 and len({tuple(t.params.values()) for t in study.trials}) > 22


def test_a_logarithmic_integer_is_found_exactly():
    study = create()
    study.optimize(lambda t: abs(math.log(t.suggest_int("n", 1, 4096, log=True) / 3)), n_trials=30)
    assert study.best_params == {"n": 3}


def test_failed_pruned_and_parallel_trials():
    def fragile(trial):
        time.sleep(0.002)
        value = bowl(trial)
        # The threads decide which points are tried, so one trial of each fate is named.
        if trial.number == 5 or (trial.params["rate"] > 1e-2 and trial.number != 7):
            raise optuna.TrialPruned
        if trial.number == 7 or trial.params["x"] > 2.5:
            raise RuntimeError
        return value

    study = create(workers=3)
    study.optimize(fragile, n_trials=300, n_jobs=3, catch=RuntimeError)
    assert {t.state.name for t in study.trials} == {"COMPLETE", "FAIL", "PRUNED"}
    assert study.best_value < 0.01


def test_it_repeats_survives_pickling_and_learns_from_trials_of_others():
    def two_wells(trial):
        value = bowl(trial)
        return min(value, 100 * (trial.params["x"] + 4.5) ** 2 - 1)

    first, second = create(), create()
    for study in (first, second):
        study.optimize(two_wells, n_trials=6)
    assert [t.params for t in first.trials] == [t.params for t in second.trials]
    first.enqueue_trial({"x": -4.5, "rate": 0.1})
    for study, well in [(first, -4.5), (pickle.loads(pickle.dumps(first)), -4.5), (second, 2)]:
        study.optimize(two_wells, n_trials=40)
        assert abs(np.median([t.params["x"] for t in study.trials[-10:]]) - well) < 1.5


def in_company(samplers, n_trials, *, in_rounds):
    """Workers on one storage. They all ask and then all tell, or each tells before its next ask."""
    storage = optuna.storages.InMemoryStorage()
    first = optuna.create_study(storage=storage)
    studies = [optuna.load_study(study_name=None, storage=storage, sampler=it) for it in samplers]
    running = []
    for number in range(n_trials):
        if len(running) == len(studies):
            for _ in range(len(studies) if in_rounds else 1):
                first.tell(*running.pop(0))
        trial = studies[number % len(studies)].ask()
        running.append((trial.number, bowl(trial)))
    return first


@pytest.mark.parametrize("in_rounds", [False, True])
def test_eight_samplers_on_one_storage_hardly_repeat_and_beat_tpe(in_rounds):
    ours = in_company([Sampler(seed=0) for _ in range(8)], 64, in_rounds=in_rounds)
    peers = [optuna.samplers.TPESampler(seed=seed) for seed in range(8)]
    assert len({tuple(trial.params.values()) for trial in ours.trials}) >= 60
    assert ours.best_value < in_company(peers, 64, in_rounds=in_rounds).best_value / 10


def test_samplers_that_choose_at_the_same_moment_choose_different_points():
    study = create()
    study.optimize(bowl, n_trials=1)
    trials = [study.ask() for _ in range(6)]
    space = study.sampler.infer_relative_search_space(study, study.trials[-1])
    samplers = (create().sampler for _ in trials)
    chosen = [next(samplers).sample_relative(study, trial, space) for trial in study.trials[1:]]
    assert len({tuple(params.values()) for params in chosen}) >= 5


def test_the_latest_range_is_searched_and_so_is_a_parameter_that_came_late():
    def moved(trial, low=3, high=50):
        x = trial.suggest_float("x", low, high)
        return (x - 20) ** 2 + (math.log10(trial.suggest_float("rate", 1e-6, 1, log=True)) + 4) ** 2

    for before in (lambda t: moved(t, -5, 5), lambda t: 100 + t.suggest_float("x", 3, 50)):
        study = create()
        study.optimize(before, n_trials=8)
        study.optimize(moved, n_trials=100)
        latest = [trial.value for trial in study.trials[-10:]]
        assert np.median(latest) < 5  # At random it is above 100.


def test_a_range_that_depends_on_another_parameter_is_left_out():
    study = create()
    study.optimize(lambda t: bowl(t) + t.suggest_float("y", -9, t.params["x"]) / 100, n_trials=30)
    assert list(study.sampler.infer_relative_search_space(study, study.trials[-1])) == ["rate", "x"]


def test_a_value_off_the_latest_grid_is_not_taken_for_its_neighbour():
    space = Space({"n": distributions.IntDistribution(0, 8, step=4)})
    assert [n for n in range(-4, 13) if space.holds({"n": n})] == [0, 4, 8]


@pytest.mark.parametrize(("spelling", "most"), [("constraints_func", 1), ("set_constraint", -3)])
def test_constraints_are_honoured(spelling, most):
    """The start is feasible in the first case only."""
    if spelling == "set_constraint" and not hasattr(optuna.Trial, spelling):
        pytest.skip("It came with Optuna 5.")

    def limited(trial):
        value = bowl(trial)
        if spelling == "set_constraint":
            trial.set_constraint("x", trial.params["x"] - most)
        return value

    given = (lambda trial: [trial.params["x"] - most]) if spelling == "constraints_func" else None
    study = create(method="auto", constraints_func=given)
    study.optimize(limited, n_trials=64)
    assert study.best_params["x"] <= most and study.best_value < 1.05 * (2 - most) ** 2


def test_a_second_study_of_the_same_name_is_a_new_search():
    def trials(sampler, direction, sign):
        study = optuna.create_study(study_name="same", direction=direction, sampler=sampler)
        study.optimize(lambda trial: sign * bowl(trial), n_trials=12)
        return [trial.params for trial in study.trials]

    sampler = create().sampler
    assert trials(sampler, "minimize", 1) == trials(sampler, "maximize", -1)


def test_it_touches_no_accelerator():
    study = create()
    with jax.default_device("tpu"):  # There is none, so any use of it raises.
        study.optimize(bowl, n_trials=6)
    assert len({trial.value for trial in study.trials}) > 3


def test_several_objectives_are_refused():
    study = optuna.create_study(directions=["minimize"] * 2, sampler=Sampler())
    with pytest.raises(ValueError, match="one objective"):
        study.optimize(lambda trial: (bowl(trial), 0), n_trials=1)


@pytest.mark.parametrize(
    "distribution",
    [
        distributions.FloatDistribution(-1e308, 1e307),
        distributions.FloatDistribution(1e-9, 3, log=True),
        distributions.FloatDistribution(0.1, 0.7, step=0.2),
        distributions.IntDistribution(-3, 9, step=4),
        distributions.IntDistribution(0, 2**62),
        distributions.IntDistribution(1, 1000, log=True),
        distributions.CategoricalDistribution([None, 2, "c"]),
    ],
    ids=str,
)
def test_every_proposal_is_a_valid_value_that_round_trips(distribution):
    space, seen = Space({"p": distribution}), []
    study = randjax.Study(space.x0, key=jax.random.key(0), budget=60, method="random_search")
    for _ in range(50):
        params = space.decode(study.ask().x)
        optuna.trial.create_trial(params=params, distributions=space.distributions, value=0)
        assert space.decode(space.encode(params)) == params
        seen.append(params["p"])
    assert len(set(seen)) >= 3
