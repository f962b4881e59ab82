"""How well `auto` keeps worker processes busy: one budget of calls that sleep, on 1 and on 8."""

import time

import jax
import numpy as np

import randjax

DIM, BUDGET, SECONDS_PER_CALL = 5, 240, 0.25


def sleepy(x: np.ndarray, seconds: float) -> float:
    time.sleep(seconds)
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def timed(workers: int | None, seconds: float) -> tuple[float, randjax.Result]:
    box, started = randjax.BlackBox(sleepy, workers=workers), time.perf_counter()
    key = jax.random.key(0)
    result = randjax.minimize(box, np.zeros(DIM), key=key, budget=BUDGET, args=(seconds,))
    return time.perf_counter() - started, result


def main() -> None:
    timed(None, 0), timed(8, 0)  # to compile
    serial, parallel = timed(None, SECONDS_PER_CALL), timed(8, SECONDS_PER_CALL)
    for name, (seconds, result) in {"in turn": serial, "8 workers": parallel}.items():
        print(
            f"{name}: {seconds:.1f} s, {result.evaluations} evaluations, value {result.value:.3g}"
        )
    print(f"ratio of the times: {parallel[0] / serial[0]:.2f}")


if __name__ == "__main__":
    main()
