"""Tune an inventory policy on a simulation in plain Python, with a checkpoint.

Whenever its stock and orders fall below a reorder level, a shop orders up to that level plus a
lot size. Demand and delivery times are random, so every simulated year gives another cost.

Kill the script and start it again: it continues from the folder `inventory-checkpoint`, and
simulates nothing twice. Delete the folder to start afresh.
"""

import collections

import jax
import numpy as np

import randjax

DAYS = 365
MEAN_DEMAND = 10.0
ORDER_COST = 60.0
HOLDING_COST = 0.2  # for each item and day
LOST_SALE_COST = 8.0


def daily_cost(policy: dict[str, float], rng: np.random.Generator) -> float:
    """The mean cost of a day over one simulated year."""
    # Drawn up front, so that two policies given the same generator meet the same year.
    demands = rng.exponential(MEAN_DEMAND, DAYS).tolist()
    delays = rng.integers(2, 7, DAYS).tolist()
    reorder_level, lot = float(policy["reorder_level"]), float(policy["lot"])
    stock, on_order, total = reorder_level + lot, 0.0, 0.0
    arrivals: dict[int, float] = collections.defaultdict(float)
    for day, (demand, delay) in enumerate(zip(demands, delays, strict=True)):
        delivered = arrivals.pop(day, 0.0)
        stock, on_order = stock + delivered, on_order - delivered
        sold = min(demand, stock)
        stock -= sold
        total += LOST_SALE_COST * (demand - sold) + HOLDING_COST * stock
        if stock + on_order < reorder_level:
            order = reorder_level + lot - stock - on_order
            arrivals[day + delay] += order
            on_order += order
            total += ORDER_COST
    return total / DAYS


def main() -> None:
    guess = {"reorder_level": 15.0, "lot": 20.0}
    result = randjax.minimize(
        randjax.BlackBox(daily_cost),
        guess,
        key=jax.random.key(0),
        budget=1000,
        method=randjax.SPSA(common_noise=True),
        bounds=(0.0, 200.0),
        confirm=100,
        checkpoint="inventory-checkpoint",
    )
    rng = np.random.default_rng(1)
    before = np.mean([daily_cost(guess, rng) for _ in range(100)])
    print(f"The first guess costs {before:.2f} a day.")
    print(
        f"Reordering at {result.x['reorder_level']:.0f}, in lots of {result.x['lot']:.0f}, costs "
        f"{result.value:.2f} ± {result.value_error:.2f}."
    )
    assert result.value < 24  # The best policy on a grid costs about 22.5.


if __name__ == "__main__":
    main()
