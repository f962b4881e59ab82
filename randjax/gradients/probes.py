"""One estimate: evaluate the probes, score them, and combine the directions."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from randjax import sampling
from randjax.checks.fields import is_traced
from randjax.checks.keys import as_threefry
from randjax.gradients import directions
from randjax.gradients.interface import Leaves
from randjax.gradients.low_rank import LowRank
from randjax.gradients.low_rank.interpreter import Interpreter
from randjax.gradients.low_rank.perturbed import Perturbed
from randjax.gradients.plan import SIDES, Plan
from randjax.gradients.population import Population
from randjax.gradients.shaping import shape

Evaluate: TypeAlias = Callable[[Leaves, PRNGKeyArray], tuple[Float[Array, ""], Any]]


class Estimate(NamedTuple):
    """What the probes found.

    Attributes:
        value: f(x) if it was evaluated, or else the mean of the finite probes.
        aux: The loss's other output at x, if it was evaluated.
        slopes: The gradient, for each leaf.
        values: The probes' values, at +Δ and then at −Δ.
        fast: For each leaf, whether no perturbed copy of it was made.
    """

    value: Float[Array, ""]
    aux: Any
    slopes: Leaves
    values: Float[Array, "sides directions"]
    fast: list[bool]


def estimate(
    plan: Plan, evaluate: Evaluate, leaves: Leaves, radii: Leaves, key: PRNGKeyArray
) -> Estimate:
    """Estimate the gradient of `evaluate` at `leaves`."""
    probes = _Probes(plan, evaluate, leaves, radii, *sampling.split(as_threefry(key), 3))
    values, copied = probes.evaluate_all()

    aux = None
    if plan.exact_value or plan.difference == "one-sided":
        value, aux = evaluate(leaves, probes.centre_key)
    else:
        finite = jnp.isfinite(values)
        mean = jnp.sum(jnp.where(finite, values, 0) / jnp.sum(finite, dtype=values.dtype))
        value = jnp.where(finite.any(), mean, values[0, 0])

    changes = _changes(plan, values, value)
    slopes = directions.combine(plan.estimator, leaves, radii, probes.direction_key, changes)
    return Estimate(value, aux, slopes, values, [i not in copied for i in range(len(leaves))])


def _changes(
    plan: Plan, values: Float[Array, "sides directions"], centre: Float[Array, ""]
) -> Float[Array, " directions"]:
    """How much the score rises over one radius along each direction."""
    if plan.difference == "one-sided":
        scores = shape(plan.shaping, jnp.append(values, centre))
        return scores[:-1] - scores[-1]
    scores = shape(plan.shaping, values.ravel()).reshape(values.shape)
    return scores[0] / 2 - scores[1] / 2 if plan.difference == "two-sided" else scores[0]


class _Probes(eqx.Module):
    """The probes of one estimate, numbered through the directions at +Δ and then at −Δ."""

    plan: Plan
    evaluate: Evaluate
    leaves: Leaves
    radii: Leaves
    direction_key: PRNGKeyArray
    noise_key: PRNGKeyArray
    centre_key: PRNGKeyArray

    def evaluate_all(self) -> tuple[Float[Array, "sides directions"], set[int]]:
        """Their values, and the numbers of the leaves that were perturbed densely."""
        plan, sides = self.plan, SIDES[self.plan.difference]
        count = sides * plan.count(self.leaves)
        staged = is_traced(self.direction_key, self.leaves) or plan.mesh is not None
        if isinstance(plan.estimator, LowRank):
            interpreter = Interpreter()
            population = Population(count, plan.batch_size, plan.mesh, staged, shares_weights=True)
            # Python can run a loss that JAX cannot trace, and will meet any other error again.
            with contextlib.nullcontext() if staged else contextlib.suppress(Exception):
                values = population.evaluate(eqx.Partial(_Probes._shared, self, interpreter))
                return values.reshape(sides, -1), interpreter.copied
        batch_size = plan.batch_size if staged else plan.batch_size or 1
        population = Population(count, batch_size, plan.mesh, staged)
        values = population.evaluate(eqx.Partial(_Probes._dense, self))
        return values.reshape(sides, -1), set(range(len(self.leaves)))

    def _dense(self, number: Int[Array, ""]) -> Float[Array, ""]:
        point, key = self._arguments(number)
        return self.evaluate([x.dense() if isinstance(x, Perturbed) else x for x in point], key)[0]

    def _shared(self, interpreter: Interpreter, number: Int[Array, ""]) -> Float[Array, ""]:
        point, key = self._arguments(number)
        interpreter.copied.update(i for i, x in enumerate(point) if not isinstance(x, Perturbed))
        return interpreter.evaluate(lambda *arguments: self.evaluate(*arguments)[0], point, key)

    def _arguments(self, number: Int[Array, ""]) -> tuple[list[Array | Perturbed], PRNGKeyArray]:
        plan, count = self.plan, self.plan.count(self.leaves)
        direction, side = number % count, 1 - 2 * (number // count)
        if not plan.common_noise:
            key = sampling.fold_in(self.noise_key, number)
        elif plan.difference == "one-sided":
            key = self.centre_key  # The centre is the other half of every pair.
        else:
            key = sampling.fold_in(self.noise_key, direction)
        point = directions.displace(
            plan.estimator, self.leaves, self.radii, self.direction_key, direction, side
        )
        return point, key
