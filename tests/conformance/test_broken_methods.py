"""Each check passes on a sound method, and fails on a copy that is broken in just that way."""

import dataclasses
import itertools
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

import randjax
from randjax import Batch, Traits
from randjax.testing import check_algorithm, parametrize_with_checks
from randjax.testing.suite import CHECKS


class Sound(randjax.Algorithm):
    """A (1+1) evolution strategy."""

    def start(self, key, task):
        return {"x": task.x0, "value": jnp.inf, "step": task.scale}

    def propose(self, key, state, task):
        direction = 2 * randjax.sampling.uniform(key, (task.dim,), task.dtype) - 1
        return (state["x"] + state["step"] * direction)[None]

    def update(self, state, batch, values, task):
        better = values[0] < state["value"]
        step = state["step"] * jnp.where(better, 1.5, 0.9)
        return state | {
            "x": jnp.where(better, batch.x[0], state["x"]),
            "value": jnp.minimum(values[0], state["value"]),
            "step": jnp.clip(step, 1e-9 * task.scale, task.scale),
        }

    def estimate(self, state, task):
        return state["x"], state["value"]


class GrowsItsState(Sound):
    def update(self, state, batch, values, task):
        return super().update(state, batch, values, task) | {"last": values}


class BranchesInPython(Sound):
    def update(self, state, batch, values, task):
        return super().update(state, batch, values, task) if values[0] < state["value"] else state


class NumbersGroupsFromOne(Sound):
    def propose(self, key, state, task):
        return Batch(super().propose(key, state, task), groups=jnp.array([1]))


class DrawsFromNumPy(Sound):
    def propose(self, key, state, task):
        noise = np.random.default_rng().normal(size=task.dim)
        return (state["x"] + state["step"] * noise)[None]


class IgnoresItsKey(Sound):
    def propose(self, key, state, task):
        return super().propose(jax.random.key(0), state, task)


class DeniesItsRandomness(Sound):
    traits: ClassVar = Traits(randomized=False)


_ticks = itertools.count()


class ReadsAClock(Sound):
    def propose(self, key, state, task):
        tick = io_callback(lambda: np.int32(next(_ticks)), jax.ShapeDtypeStruct((), jnp.int32))
        return super().propose(jax.random.fold_in(key, tick), state, task)


class SkipsWorkWhenTraced(Sound):
    def propose(self, key, state, task):
        x = super().propose(key, state, task)
        return x if isinstance(x, jax.core.Tracer) else jnp.round(x)


@jax.custom_batching.custom_vmap
def _mixed_under_vmap(x):
    return x


_mixed_under_vmap.def_vmap(lambda size, batched, x: (x[::-1], True))


class MixesRuns(Sound):
    def propose(self, key, state, task):
        return _mixed_under_vmap(super().propose(key, state, task))


class HasAStaticFloat(Sound):
    rate: float = eqx.field(default=0.5, static=True)


class BuildsAClosure(Sound):
    schedule: object = eqx.field(static=True)

    def __init__(self):
        self.schedule = lambda step: step


class Stalls(Sound):
    def propose(self, key, state, task):
        return Batch(super().propose(key, state, task), mask=jnp.isinf(state["value"])[None])


class CountsTwice(Sound):
    def tell(self, state, batch, values):
        state, info = super().tell(state, batch, values)
        return dataclasses.replace(state, evaluations=state.evaluations + 1), info


class Overspends(Sound):
    def init(self, key, x0, bounds=None, scale=None, budget=None):
        return super().init(key, x0, bounds, scale, budget + 1)


class RecommendsFlat(Sound):
    def recommend(self, state):
        return state.method["x"]


_hidden = {"steps": 0}


def _count_steps(reset):
    _hidden["steps"] = 0 if reset else _hidden["steps"] + 1
    return np.int32(_hidden["steps"])


class KeepsACounterOutside(Sound):
    def start(self, key, task):
        count = io_callback(_count_steps, jax.ShapeDtypeStruct((), jnp.int32), True)
        return super().start(key, task) | {"count": count}

    def update(self, state, batch, values, task):
        count = io_callback(_count_steps, jax.ShapeDtypeStruct((), jnp.int32), False)
        return super().update(state, batch, values, task) | {"count": count}


class BroadcastsRanks(Sound):
    def propose(self, key, state, task):
        return super().propose(key, state, task) + jnp.zeros_like(task.x0)


class KeepsDefaultFloats(Sound):
    def start(self, key, task):
        return super().start(key, task) | {"path": jnp.zeros(task.dim)}


class KeepsAMatrix(Sound):
    def start(self, key, task):
        return super().start(key, task) | {"covariance": jnp.eye(task.dim, dtype=task.dtype)}


class Maximises(Sound):
    def update(self, state, batch, values, task):
        return super().update(state, batch, -values, task)


class SamplesButClaimsToRefine(randjax.RandomSearch):
    traits: ClassVar = Traits()


class StartsAtZero(Sound):
    def start(self, key, task):
        return super().start(key, task) | {"x": task.clip(jnp.zeros_like(task.x0))}


class StartsInTheMiddle(Sound):
    def start(self, key, task):
        return super().start(key, task) | {"x": sum(task.box) / 2}


class OnlyGlancesAtTheStart(randjax.RandomSearch):
    traits: ClassVar = Traits(local=False)

    def propose(self, key, state, task):
        batch = super().propose(key, state, task)
        return dataclasses.replace(batch, x=jnp.where(state.drawn == 0, task.x0[None], batch.x))


class DividesByTheWidth(Sound):
    def update(self, state, batch, values, task):
        width = task.upper - task.lower
        position = (batch.x[0] - task.lower) / width
        moved = Batch((task.lower + position * width)[None])
        return super().update(state, moved, values, task)


class ProposesOutside(Sound):
    def ask(self, key, state):
        batch, state = super().ask(key, state)
        return dataclasses.replace(batch, x=batch.x - 0.5), state


class MultipliesByAMask(Sound):
    def update(self, state, batch, values, task):
        new = super().update(state, batch, values, task)
        return new | {"value": new["value"] + 0 * values[0]}


class HasAnAbsoluteThreshold(Sound):
    def converged(self, state, task):
        return jnp.abs(state["value"]) < 1e-6


class IgnoresScale(Sound):
    def start(self, key, task):
        return super().start(key, task.replace(scale=jnp.ones_like(task.scale)))

    def update(self, state, batch, values, task):
        return super().update(state, batch, values, task.replace(scale=jnp.ones_like(task.scale)))


class OverflowsInTheEnd(Sound):
    def start(self, key, task):
        return super().start(key, task) | {"weight": 1.0}

    def update(self, state, batch, values, task):
        new, weight = super().update(state, batch, values, task), 1.01 * state["weight"]
        return new | {"weight": weight, "x": new["x"] * (weight / (weight + 1e-30))}


class StepsByLogOfDim(Sound):
    def propose(self, key, state, task):
        return super().propose(key, state | {"step": state["step"] * np.log(task.dim)}, task)


class RoundsToFloat32(Sound):
    def start(self, key, task):
        return super().start(key, task) | {"x": task.x0.astype(jnp.float32)}


class ClaimsToHandleNoise(Sound):
    traits: ClassVar = Traits(handles_noise=True)


class ClaimsToBeGlobal(Sound):
    traits: ClassVar = Traits(global_search=True)

    def start(self, key, task):
        return super().start(key, task) | {"step": task.scale / 10}


class Overshoots(Sound):
    """Its answer goes twice as far as its search, and its traits bar the points that it saw."""

    traits: ClassVar = Traits(constrained=True)

    def start(self, key, task):
        return super().start(key, task) | {"answer": task.x0}

    def update(self, state, batch, values, task):
        new = super().update(state, batch, values, task)
        return new | {"answer": state["answer"] + 2 * (new["x"] - state["x"])}

    def estimate(self, state, task):
        return state["answer"], state["value"]


BROKEN = [
    ("structure", GrowsItsState, "structure that start gave it"),
    ("structure", BranchesInPython, "TracerBoolConversionError"),
    ("structure", NumbersGroupsFromOne, "noise group outside"),
    ("purity", DrawsFromNumPy, "Two equal steps from the same state differ"),
    ("determinism", IgnoresItsKey, "two keys give the same run"),
    ("determinism", DeniesItsRandomness, "two keys give different runs"),
    ("determinism", ReadsAClock, "Two runs with the same key differ"),
    ("eager", SkipsWorkWhenTraced, "differs with and without jit"),
    ("vmap", MixesRuns, "differs under vmap"),
    ("no_retracing", HasAStaticFloat, "rate is a static float"),
    ("no_retracing", BuildsAClosure, "built anew, makes jit trace again"),
    ("budget", Stalls, "stalled after 1 evaluations"),
    ("budget", CountsTwice, "asked for 1 evaluations and counted 2"),
    ("budget", Overspends, "budget of 1 it asked for at least 2"),
    ("pytrees", RecommendsFlat, "different answers"),
    ("resume", KeepsACounterOutside, "differ from 100 steps"),
    ("strict_promotion", BroadcastsRanks, "rank_promotion"),
    ("strict_promotion", KeepsDefaultFloats, r"state\['path'\] is float64"),
    ("many_dimensions", KeepsAMatrix, "hold 4.0e\\+10 numbers"),
    ("progress", Maximises, "of its starting regret"),
    ("progress", SamplesButClaimsToRefine, "of its starting regret"),
    ("uses_start", StartsAtZero, "ignores x0: only 0 of"),
    ("uses_start", StartsInTheMiddle, "ignores x0: only 0 of"),
    ("uses_start", OnlyGlancesAtTheStart, "ignores x0: only 5 of"),
    ("bounds", DividesByTheWidth, "with infinite bounds"),
    ("bounds", ProposesOutside, "outside the bounds"),
    ("non_finite", MultipliesByAMask, r"state\['value'\] became NaN"),
    ("scaling", HasAnAbsoluteThreshold, "multiplied by 1e-8"),
    ("scaling", IgnoresScale, "coordinates have sizes"),
    ("long_run", OverflowsInTheEnd, "over 30,000 evaluations.*became NaN"),
    ("one_dimension", StepsByLogOfDim, "in one dimension"),
    ("noise", ClaimsToHandleNoise, "say `handles_noise`"),
    ("global_search", ClaimsToBeGlobal, "say `global_search`"),
    ("float64", RoundsToFloat32, "1e9 added to each coordinate"),
    ("keeps_gains", Overshoots, "On a well in level surroundings.*had evaluated a point"),
]


def all_but(*names):
    return CHECKS.keys() - names


def test_the_sound_method_passes_the_checks_that_its_traits_choose():
    assert set(check_algorithm(Sound())) == all_but("noise", "global_search")


def test_every_check_has_a_broken_method():
    assert {name for name, _, _ in BROKEN} == CHECKS.keys()


@pytest.mark.parametrize(
    ("name", "broken", "finding"), BROKEN, ids=[b.__name__ for _, b, _ in BROKEN]
)
def test_a_broken_method_fails_with_a_finding_and_a_cure(name, broken, finding):
    pattern = f"(?s){broken.__name__} fails the check '{name}'.*{finding}.*To mend it: "
    with pytest.raises(AssertionError, match=pattern):
        check_algorithm(broken(), skip=all_but(name))


def test_all_failures_are_reported_together():
    class Twice(HasAStaticFloat, KeepsAMatrix):
        pass

    with pytest.raises(AssertionError, match=r"(?s)'no_retracing'.*'many_dimensions'"):
        check_algorithm(Twice(), skip=all_but("no_retracing", "many_dimensions"))


def test_a_method_that_cannot_run_is_reported_once_with_its_exception():
    with pytest.raises(AssertionError) as caught:
        check_algorithm(GrowsItsState())
    assert str(caught.value).count("fails the check") == 1
    assert isinstance(caught.value.__cause__, TypeError)


def test_a_method_of_fixed_dimension_is_checked_in_it():
    method = randjax.make("matyas", step_size=[0.1, 0.2])
    with pytest.raises(ValueError, match="The checks use dim=3"):
        check_algorithm(method)
    wanted = "progress", "one_dimension", "many_dimensions"
    assert check_algorithm(method, dim=2, skip=all_but(*wanted)) == ["progress"]


def test_bad_arguments():
    with pytest.raises(TypeError, match=r"Call it first: Sound\(\)"):
        check_algorithm(Sound)
    with pytest.raises(ValueError, match="Did you mean 'bounds'"):
        check_algorithm(Sound(), skip=["bonds"])
    with pytest.raises(ValueError, match="empty"):
        parametrize_with_checks([])


def test_the_parametrisation_has_a_test_for_each_check_and_survives_a_bad_name():
    mark = parametrize_with_checks([HasAStaticFloat(), "matyaz"])
    tests = {case.id: case.values[0] for case in mark.args[1]}
    assert len(tests) == len(all_but("noise", "global_search")) + 1
    with pytest.raises(AssertionError, match="static float"):
        tests["HasAStaticFloat-no_retracing"]()
    with pytest.raises(ValueError, match="Did you mean 'matyas'"):
        tests["matyaz-builds"]()
