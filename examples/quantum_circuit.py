"""Find the ground state of a three-qubit Ising chain from noisy measurements, over many seeds.

The energy is H = −Σ Z_i·Z_(i+1) − Σ X_i. The circuit has layers of RY rotations joined by CZ
gates, so its state stays real. Each evaluation samples a finite number of shots, as hardware would.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

import randjax
from randjax.gradients import spall_gain

QUBITS, LAYERS, SHOTS, STEPS, SEEDS = 3, 3, 64, 400, 64

BITS = (np.arange(2**QUBITS)[:, None] >> np.arange(QUBITS)) & 1
SPINS = 1.0 - 2 * BITS
COUPLING = -(SPINS[:, :-1] * SPINS[:, 1:]).sum(axis=1)  # Of each outcome in the Z basis.
FIELD = -SPINS.sum(axis=1)  # Of each outcome in the X basis.
CZ_CHAIN = (-1.0) ** (BITS[:, :-1] * BITS[:, 1:]).sum(axis=1)
HADAMARDS = (-1.0) ** (BITS @ BITS.T) / 2 ** (QUBITS / 2)
HAMILTONIAN = np.diag(COUPLING) + HADAMARDS @ np.diag(FIELD) @ HADAMARDS


def prepare(angles: Float[Array, "layers qubits"]) -> Float[Array, " outcomes"]:
    state = jnp.zeros(2**QUBITS).at[0].set(1.0)
    for layer in angles:
        cos, sin = jnp.cos(layer / 2), jnp.sin(layer / 2)
        rotations = jnp.array([[cos, -sin], [sin, cos]]).transpose(2, 0, 1)
        state = functools.reduce(jnp.kron, rotations) @ (CZ_CHAIN * state)
    return state


def measured_energy(angles: Float[Array, "layers qubits"], key: PRNGKeyArray) -> Float[Array, ""]:
    state = prepare(angles)
    z_key, x_key = jax.random.split(key)
    coupling = jax.random.choice(z_key, COUPLING, (SHOTS,), p=state**2)
    field = jax.random.choice(x_key, FIELD, (SHOTS,), p=(HADAMARDS @ state) ** 2)
    return coupling.mean() + field.mean()


def train(key: PRNGKeyArray) -> Float[Array, ""]:
    """Run SPSA from a random start, and return the exact energy of its answer."""
    start_key, probe_key = jax.random.split(key)
    optimiser = optax.chain(
        # Two runs on a device cannot share their shot noise, so the probes here do not either.
        randjax.gradients.estimate_gradients(
            key=probe_key, radius=spall_gain(0.3, decay=0.101), common_noise=False
        ),
        optax.sgd(spall_gain(1.5, stability=STEPS / 10)),
    )

    def step(_: int, carry: tuple[Array, optax.OptState]) -> tuple[Array, optax.OptState]:
        angles, state = carry
        updates, state = optimiser.update(None, state, angles, value_fn=measured_energy)
        return optax.apply_updates(angles, updates), state

    start = 0.5 * jax.random.normal(start_key, (LAYERS, QUBITS))
    angles, _ = jax.lax.fori_loop(0, STEPS, step, (start, optimiser.init(start)))
    state = prepare(angles)
    return state @ HAMILTONIAN @ state


def main() -> None:
    energies = jax.jit(jax.vmap(train))(jax.random.split(jax.random.key(0), SEEDS))
    lower, median, upper = np.quantile(energies, [0.1, 0.5, 0.9])
    ground = np.linalg.eigvalsh(HAMILTONIAN)[0]
    print(f"ground-state energy: {ground:.3f}")
    print(f"after {2 * STEPS} evaluations of {SHOTS} shots in each basis, over {SEEDS} seeds:")
    print(f"median {median:.3f}, with 80% of the seeds between {lower:.3f} and {upper:.3f}")
    assert ground <= lower and median < 0.96 * ground


if __name__ == "__main__":
    main()
