"""A `Wrapper` forwards every hook, and a method names the methods that it is built from."""

import inspect
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import randjax
from randjax.core.hooks import Hooks, revisions

KEY = jax.random.key(0)


class Transparent(randjax.Wrapper):
    method: randjax.Algorithm


class Counting(randjax.Wrapper):
    """Has a state of its own, the number of batches, and shows its method a doubled scale."""

    method: randjax.Algorithm

    def start(self, key, task):
        return self.method.start(key, task.replace(scale=2 * task.scale)), 0

    def unwrap(self, state, task):
        return state[0], task.replace(scale=2 * task.scale)

    def rewrap(self, state, inner):
        return inner, state[1]

    def update(self, state, batch, values, task):
        return super().update((state[0], state[1] + 1), batch, values, task)


class Opinionated(randjax.Algorithm):
    """Differs from the default in every optional hook. Its state is a number."""

    rows: int = randjax.option(1)
    revision: ClassVar[int] = 3
    traits: ClassVar[randjax.Traits] = randjax.Traits(handles_noise=True)

    def start(self, key, task):
        return task.scale[0]

    def propose(self, key, state, task):
        return jnp.tile(state + task.scale, (self.rows, 1))

    def update(self, state, batch, values, task):
        return state + values.sum()

    def estimate(self, state, task):
        return task.x0, state

    def converged(self, state, task):
        return state > 0

    def collapsed(self, state, task):
        return state > 0

    def inform(self, state, points, values, task):
        return state - values.sum()

    def phases(self, state, task):
        return {"early": state < 1, "late": state >= 1}

    def for_workers(self, count):
        return Opinionated(rows=count)

    def check(self, dim):
        if dim > 1:
            raise ValueError("One coordinate at most.")

    def required_evaluations(self, dim):
        return 7


@pytest.mark.parametrize(("wrapper", "scale"), [(Transparent, 1.0), (Counting, 2.0)])
def test_every_hook_reaches_the_inner_method(wrapper, scale):
    method, values = wrapper(Opinionated()), np.array([5.0])
    task = randjax.Task(np.zeros(1), np.ones(1), np.int32(9), None)
    state = method.start(KEY, task)
    assert method.propose(KEY, state, task).tolist() == [[2 * scale]]
    assert method.estimate(method.update(state, None, values, task), task)[1] == scale + 5
    assert method.estimate(method.inform(state, None, values, task), task)[1] == scale - 5
    assert method.converged(state, task) and method.collapsed(state, task)
    assert method.phases(state, task) == {"early": False, "late": True}
    assert method.for_workers(4) == wrapper(Opinionated(rows=4))
    assert method.required_evaluations(1) == 7 and method.traits.handles_noise
    assert revisions(method) == {wrapper.__name__: 1, "Opinionated": 3}
    with pytest.raises(ValueError, match="One coordinate"):
        method.check(2)


def test_no_hook_is_private_or_forgotten_by_the_wrapper():
    hooks = {
        name
        for name, member in vars(Hooks).items()
        if not name.startswith("__") and (inspect.isroutine(member) or isinstance(member, property))
    }
    # These three concern stored states, which the core brings up to date method by method.
    static = inspect.getattr_static
    forwarded = {name for name in hooks if static(randjax.Wrapper, name) is not static(Hooks, name)}
    assert hooks - forwarded <= {"built_from", "drop_batch", "migrate"}


def test_a_wrapped_run_is_the_inner_methods_run():
    def run(method, scale):
        def step(state, key):
            return method.step(key, state, lambda x: jnp.sum(x**2))[0], None

        state = method.init(KEY, [3.0, 3.0], scale=scale, budget=30)
        return jax.lax.scan(step, state, jax.random.split(KEY, 30))[0]

    plain, wrapped = run(randjax.Matyas(), 2), run(Counting(randjax.Matyas()), 1)
    np.testing.assert_allclose(wrapped.method[0].x, plain.method.x, rtol=1e-5)
    assert wrapped.method[1] == 30 and plain.best_value < 18


def test_a_method_that_builds_its_inner_method_counts_its_revision():
    class Builder(randjax.Matyas):
        @property
        def built_from(self):
            return (Opinionated(),)

    assert revisions(randjax.restart(Builder())) == {"Restart": 1, "Builder": 1, "Opinionated": 3}
