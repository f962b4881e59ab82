"""Staff a call centre within a limit on wages, with every kind of variable.

Calls arrive in a daily wave, and callers hang up if they wait too long. The manager chooses how
many agents work each of three shifts, the hour at which the first begins, who is answered next, how
much goes on training, and how long an announcement may hold a caller before offering a call back.
"""

import heapq
from typing import Any

import jax
import numpy as np

import randjax

SHIFT_HOURS = 8
CALLS_PER_HOUR = 22.0
CALL_HOURS, PATIENCE_HOURS = 0.2, 0.1
WAGE, NIGHT_PREMIUM, WAGE_LIMIT = 160.0, 40.0, 2500.0  # a shift, a shift around 02:00, a day
LOST_CALL, CALL_BACK, WAITING_HOUR = 12.0, 6.0, 30.0

PRIORITIES = {
    "longest wait": lambda arrival, length: arrival,
    "latest call": lambda arrival, length: -arrival,
    "shortest call": lambda arrival, length: length,
}

FIRST_PLAN = {
    "agents": randjax.Integer([6, 6, 6], lower=0, upper=15),
    "first_shift": randjax.Real(0.0, period=24),
    "rule": randjax.Choice(list(PRIORITIES)),
    "call_back_after": randjax.Real(1.0, lower=1e-3, upper=10, log=True),  # hours
    "training": randjax.Real(0.0, lower=0, upper=600),  # a day's spending
}


def overspending(plan: dict[str, Any]) -> float:
    """Wages and training beyond the limit. A plan is feasible where this is at most zero."""
    middles = plan["first_shift"] + SHIFT_HOURS * (np.arange(3) + 0.5)
    wages = WAGE + NIGHT_PREMIUM * (1 + np.cos(2 * np.pi * (middles - 2) / 24)) / 2
    return wages @ plan["agents"] + plan["training"] - WAGE_LIMIT


def poor_service(plan: dict[str, Any], rng: np.random.Generator) -> float:
    """What lost calls, calls back and waiting cost over one simulated day."""
    # Drawn up front, so that two plans given the same generator meet the same day.
    times = np.sort(rng.uniform(0, 24, rng.poisson(2 * 24 * CALLS_PER_HOUR)))
    times = times[2 * rng.random(len(times)) < 1 + 0.9 * np.cos(2 * np.pi * (times - 14) / 24)]
    lengths = rng.exponential(CALL_HOURS, len(times)) / (1 + 0.3 * np.tanh(plan["training"] / 300))
    patience = rng.exponential(PATIENCE_HOURS, len(times))
    shifts = (np.arange(0, 24, 1 / 60) - plan["first_shift"]) % 24 // SHIFT_HOURS
    on_duty = plan["agents"][shifts.astype(int) % 3].tolist()  # for each minute

    waits = np.full(len(times), np.inf)
    limits = np.minimum(patience, plan["call_back_after"]).tolist()
    priority, queue, busy = PRIORITIES[plan["rule"]], [], []
    events = [(time, call) for call, time in enumerate(times.tolist())]
    while events:
        now, call = heapq.heappop(events)
        if call >= 0:
            heapq.heappush(queue, (priority(now, lengths[call]), now, call))
        else:
            busy.pop()
        while queue and len(busy) < on_duty[int(60 * now) % len(on_duty)]:
            _, arrival, call = heapq.heappop(queue)
            if now - arrival <= limits[call]:
                waits[call] = now - arrival
                busy.append(call)
                heapq.heappush(events, (now + lengths[call], -1))

    endings = np.where(patience < plan["call_back_after"], LOST_CALL, CALL_BACK)
    return WAITING_HOUR * np.minimum(waits, limits).sum() + endings[np.isinf(waits)].sum()


def main() -> None:
    result = randjax.minimize(
        randjax.BlackBox(poor_service),
        FIRST_PLAN,  # It overspends, and need not be feasible.
        key=jax.random.key(0),
        budget=1500,
        constraints=overspending,
        confirm=100,
    )
    plan = result.x
    print(f"Shifts of {plan['agents']} agents, the first from {plan['first_shift']:.1f} h.")
    print(f"Answer the {plan['rule']}, and call back after {60 * plan['call_back_after']:.1f} min.")
    print(f"Training gets {plan['training']:.0f}, and {-overspending(plan):.0f} is left unspent.")
    print(f"Poor service costs {result.value:.0f} ± {result.value_error:.0f} a day.")
    assert overspending(plan) <= 0
    # The first plan, cut to 4, 5 and 4 agents, costs about 2,600. There are several local minima,
    # so the answer's cost depends on the key, from about 850 to 1,700.
    assert result.value < 2000


if __name__ == "__main__":
    main()
