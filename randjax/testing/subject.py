"""A method under test, with the few compiled programs that all its checks share."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from randjax.checks.keys import neighbour
from randjax.compiler.options import UNOPTIMISED
from randjax.core.algorithm import Algorithm, check_fit
from randjax.core.state import Batch, State
from randjax.core.trees import floats_as_leaves
from randjax.testing.scenario import DRAWS, NOISY, Bowl, Scenario, observe

# A method may spend some steps on no evaluation, but this many in a row is a stall.
MAX_IDLE_STEPS = 5000
# A point is near the start if no coordinate is further from it than this many times `scale`.
NEAR = 50
_NO_LIMIT = 2**31 - 1


class Run(NamedTuple):
    """A state, with what an observer outside the method saw on the way to it."""

    state: State
    key: PRNGKeyArray
    steps: Int[Array, ""]
    calls: Int[Array, ""]
    near_calls: Int[Array, ""]
    idle_steps: Int[Array, ""]
    strayed: Bool[Array, ""]
    bad_groups: Bool[Array, ""]
    checksum: Float[Array, ""]  # of the points evaluated


class Outcome(NamedTuple):
    """Where a run stands, and what the method recommends there."""

    run: Run
    x: Float[Array, " d"]
    value: Float[Array, ""]
    done: Bool[Array, ""]


def begin(algorithm: Algorithm, key: PRNGKeyArray, **arguments: Any) -> Run:
    """A run before its first step."""
    zero: Any = np.int32(0)
    no: Any = np.False_
    nothing: Any = np.float32(0)
    state = algorithm.init(key, **arguments)
    return Run(state, jax.random.fold_in(key, 1), zero, zero, zero, zero, no, no, nothing)


def step(algorithm: Algorithm, run: Run, bowl: Bowl) -> Run:
    """One ask and tell, through the public interface."""
    return step_with_batch(algorithm, run, bowl)[0]


def step_with_batch(algorithm: Algorithm, run: Run, bowl: Bowl) -> tuple[Run, Batch]:
    """`step`, and the batch that it asked for."""
    batch, state = algorithm.ask(neighbour(run.key, step=run.steps), run.state)
    x = jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in jax.tree.leaves(batch.x)], axis=1)
    first_draw = (jax.random.key_data(run.key)[0] % DRAWS).astype(jnp.int32) + run.calls
    values = observe(x, bowl, first_draw + jnp.cumsum(batch.mask, dtype=jnp.int32))
    state, _ = algorithm.tell(state, batch, values)
    calls = jnp.sum(batch.mask, dtype=jnp.int32)
    groups = jnp.zeros(1, jnp.int32) if batch.groups is None else batch.groups
    task = run.state.task
    near = jnp.all(jnp.abs(x - task.x0[None]) <= NEAR * task.scale[None], axis=1)
    after = Run(
        state,
        run.key,
        steps=run.steps + 1,
        calls=run.calls + calls,
        near_calls=run.near_calls + jnp.sum(near & batch.mask, dtype=jnp.int32),
        idle_steps=jnp.where(calls > 0, 0, run.idle_steps + 1),
        strayed=run.strayed | ~jnp.all(task.contains(x)),
        bad_groups=run.bad_groups | jnp.any((groups < 0) | (groups >= len(x))),
        checksum=run.checksum + jnp.sum(jnp.abs(x), where=batch.mask[:, None], dtype=jnp.float32),
    )
    return after, batch


def report(algorithm: Algorithm, run: Run) -> Outcome:
    """Ask the method for its answer."""
    return Outcome(run, *algorithm.recommend_flat(run.state), algorithm.done(run.state))


def _advance(algorithm: Algorithm, run: Run, bowl: Bowl, steps: Array, calls: Array) -> Outcome:
    def unfinished(run: Run) -> Bool[Array, ""]:
        within = (run.steps < steps) & (run.calls < calls) & (run.idle_steps < MAX_IDLE_STEPS)
        return within & ~algorithm.done(run.state)

    return report(
        algorithm, jax.lax.while_loop(unfinished, lambda r: step(algorithm, r, bowl), run)
    )


@dataclasses.dataclass(eq=False)
class Subject:
    """A method, and the size of the problems that it is checked on.

    Attributes:
        rebuild: Makes an equal method anew, as a user's second call would.
    """

    algorithm: Algorithm
    rebuild: Callable[[], Algorithm]
    dim: int
    budget: int

    def __post_init__(self) -> None:
        self._arrays, self._rest = eqx.partition(floats_as_leaves(self.algorithm), eqx.is_array)
        self._programs: dict[Callable[..., Any], Callable[..., Any]] = {}
        self._eager_runs: dict[int, Run] = {}

    def program(
        self, fn: Callable[..., Any], *, batched: bool = False, **constants: Any
    ) -> Callable[..., Any]:
        """`fn(algorithm, *args, **constants)` as a function of `args`, with traced hyperparameters.

        Each `fn` is compiled once, with the settings of its first use.
        """

        def program(arrays: Algorithm, *args: Any) -> Any:
            return fn(eqx.combine(arrays, self._rest), *args, **constants)

        def mapped(arrays: Algorithm, *args: Any) -> Any:
            # The hyperparameters are mapped too, as in a sweep.
            count = len(jax.tree.leaves(args)[0])
            copies = jax.tree.map(lambda leaf: jnp.stack([leaf] * count), arrays)
            return jax.vmap(program)(copies, *args)

        if fn not in self._programs:
            self._programs[fn] = jax.jit(
                mapped if batched else program, compiler_options=UNOPTIMISED
            )
        return functools.partial(self._programs[fn], self._arrays)

    def begin(
        self, scenario: Scenario, *, seed: int = 0, dim: int | None = None, **changes: Any
    ) -> Run:
        """Start a float32 run. `changes` replace arguments of `init`."""
        arguments = scenario.arguments(dim or self.dim, np.float32) | {"budget": self.budget}
        return begin(self.algorithm, **{"key": jax.random.key(seed), **arguments, **changes})

    def advance(
        self, run: Run, scenario: Scenario, *, steps: int = _NO_LIMIT, calls: int | None = None
    ) -> Outcome:
        """Go on until the run is done, or has made that many steps or calls in all."""
        bowl = scenario.bowl(run.state.task.dim, np.float32)
        # One call beyond the limit shows an overrun, and ends a run that would never stop.
        calls = calls or int(run.state.limit) + 1
        return self.program(_advance)(run, bowl, np.int32(steps), np.int32(calls))

    def solve(self, scenario: Scenario, **settings: Any) -> Outcome:
        """A whole run."""
        return self.advance(self.begin(scenario, **settings), scenario)

    def eager_step(self, run: Run) -> Run:
        """One step on the noisy bowl, with nothing compiled but JAX's single operations."""
        with jax.disable_jit():
            return step(self.algorithm, run, NOISY.bowl(self.dim, np.float32))

    def eager_run(self, steps: int) -> Run:
        """The noisy run after so many steps, of which the last alone is eager.

        With no steps, its start is eager. Eager work is slow, so the checks share these runs.
        """
        if steps not in self._eager_runs:
            if steps:
                before = self.advance(self.begin(NOISY), NOISY, steps=steps - 1).run
                self._eager_runs[steps] = self.eager_step(before)
            else:
                with jax.disable_jit():
                    self._eager_runs[steps] = self.begin(NOISY)
        return self._eager_runs[steps]

    def refuses(self, dim: int) -> bool:
        """Whether the method says, before any evaluation, that it cannot run in `dim`."""
        try:
            check_fit(self.algorithm, dim, None)
        except ValueError:
            return True
        return False
