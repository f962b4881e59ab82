"""A variational circuit for the ground state of an Ising chain, measured with shot noise.

    python benchmarks/failures/circuit.py auto spsa:a=1,c=0.3 --seeds 3 --starts random

The energy is H = −Σ Z_i·Z_(i+1) − Σ X_i on 6 qubits. The circuit has 6 layers of RY rotations
joined by CZ gates, so 36 angles. An evaluation takes 1,000 shots in each basis, and as on
hardware no two evaluations share their noise. This prints each run's gap to the ground state.
"""

import argparse
import itertools
from typing import NamedTuple

import jax
import numpy as np
import store
from jaxtyping import Float

import randjax
from randjax.experiments.grid.method_text import read_text

QUBITS, LAYERS, SHOTS, BUDGET = 6, 6, 1000, 3000
STARTS, ANGLES = ("random", "small"), ("plain", "period")
# The best of a = 0.5, 1, 2, 4 and c = 0.15, 0.3, on seeds 101 to 106.
CALIBRATED = "spsa:a=1,c=0.3"

_BITS = (np.arange(2**QUBITS)[:, None] >> np.arange(QUBITS)) & 1
_SPINS = 1.0 - 2 * _BITS
_COUPLING = -(_SPINS[:, :-1] * _SPINS[:, 1:]).sum(axis=1)  # Of each outcome in the Z basis.
_FIELD = -_SPINS.sum(axis=1)  # Of each outcome in the X basis.
_CZ_CHAIN = (-1.0) ** (_BITS[:, :-1] * _BITS[:, 1:]).sum(axis=1).reshape(8, 8)
_HADAMARDS = (-1.0) ** (_BITS @ _BITS.T) / 2 ** (QUBITS / 2)
_HAMILTONIAN = np.diag(_COUPLING) + _HADAMARDS @ np.diag(_FIELD) @ _HADAMARDS
_GROUND = np.linalg.eigvalsh(_HAMILTONIAN)[0]


class Case(NamedTuple):
    """One run: how its angles start, whether the method is told their period, and its seed."""

    start: str
    angles: str
    seed: int

    @property
    def name(self) -> str:
        return f"{self.angles}-{self.start}-{self.seed}"


def prepare(angles: Float[np.ndarray, " 36"]) -> Float[np.ndarray, " 64"]:
    """The circuit's state. It is held as an 8 × 8 matrix, so that a layer is two products."""
    cos, sin = np.cos(angles / 2), np.sin(angles / 2)
    gates = np.stack([cos, -sin, sin, cos], axis=-1).reshape(2 * LAYERS, 3, 2, 2)
    halves = np.einsum("nad,nbe,ncf->nabcdef", *gates.swapaxes(0, 1)).reshape(LAYERS, 2, 8, 8)
    state = np.zeros((8, 8))
    state[0, 0] = 1
    for rows, columns in halves:
        state = rows @ (_CZ_CHAIN * state) @ columns.T
    return state.ravel()


def gap(angles: Float[np.ndarray, " 36"]) -> float:
    """How far the exact energy lies above the ground state's."""
    state = prepare(angles)
    return float(state @ _HAMILTONIAN @ state - _GROUND)


def run(method: randjax.Algorithm, case: Case) -> float:
    """The gap of the method's answer."""
    rng = np.random.default_rng(case.seed)
    dim = QUBITS * LAYERS
    x0 = rng.uniform(0, 2 * np.pi, dim) if case.start == "random" else rng.normal(0, 0.1, dim)

    def measure(angles: Float[np.ndarray, " 36"]) -> float:
        state = prepare(angles)
        coupling = rng.multinomial(SHOTS, state**2) @ _COUPLING
        field = rng.multinomial(SHOTS, (_HADAMARDS @ state) ** 2) @ _FIELD
        return (coupling + field) / SHOTS

    start = randjax.Real(x0 % (2 * np.pi), period=2 * np.pi) if case.angles == "period" else x0
    key = jax.random.key(case.seed)
    result = randjax.minimize(
        randjax.BlackBox(measure), start, key=key, budget=BUDGET, method=method
    )
    return gap(np.asarray(result.x))


def main() -> None:
    """Print the gaps of the methods on the command line."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("methods", nargs="*", default=[CALIBRATED])
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--starts", nargs="+", choices=STARTS, default=STARTS)
    parser.add_argument("--angles", nargs="+", choices=ANGLES, default=ANGLES)
    parser.add_argument("--store", action="store_true")
    options = parser.parse_args()
    variants = [variant for text in options.methods for variant in read_text(text)]
    for variant, angles, start in itertools.product(variants, options.angles, options.starts):
        cases = [Case(start, angles, seed) for seed in range(options.seeds)]
        gaps = [run(variant.method, case) for case in cases]
        listed = " ".join(f"{each:.2f}" for each in gaps)
        print(f"{variant.label}, {start}, {angles}: median {np.median(gaps):.3f} of {listed}")
        if options.store:
            rows = zip(cases, gaps, strict=True)
            store.save("circuit", variant.label, {case.name: (each,) for case, each in rows})


if __name__ == "__main__":
    main()
