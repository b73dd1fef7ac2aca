"""The same equations by SciPy's adaptive integrator, with relays as located events."""

from pathlib import Path

import numpy as np
import orchestrator_tasks.load_shedding as package
import pandas as pd
from scipy.integrate import solve_ivp

TABLES = Path(package.__file__).parent / "la_palma"
UNITS, RELAYS = pd.read_csv(TABLES / "units.csv"), pd.read_csv(TABLES / "relays.csv")


def swing(outputs, lost):
    """The state's rate of change, given the load shed. The state is w, each x, and each x'."""
    alive = (outputs > 0) & (np.arange(len(outputs)) != lost)
    least, most, rating, inertia, droop, b1, a1, a2 = UNITS.to_numpy()[alive, :8].T
    down, up, gain = least - outputs[alive], most - outputs[alive], droop * rating
    mass, count = 2 * inertia @ rating, alive.sum()

    def slope(state, shed):
        power = np.minimum(np.maximum(gain * (state[1:-count] + b1 * state[-count:]), down), up)
        return (power.sum() - outputs[lost] + shed) / mass

    def rates(_, state, shed):
        x, v = state[1:-count], state[-count:]
        return np.concatenate([[slope(state, shed)], v, (-state[0] - x - a1 * v) / a2])

    return slope, rates, np.zeros(1 + 2 * count)


def adaptive(point):
    """The load shed and the nadir, for the units' outputs, the demand and the lost unit."""
    slope, rates, state = swing(point[:-2], int(point[-1]) - 1)
    relays = list(RELAYS.itertuples(index=False))
    sizes = {relay.block: relay.demand_percent / 100 * point[-2] for relay in relays}
    since = dict.fromkeys((relay.below_hz, relay.slope_hz_per_s) for relay in relays)
    time, lowest, due, before = 0.0, 0.0, {}, 0.0

    def excess(test, state, shed):
        return max(50 * (1 + state[0]) - test[0], 50 * slope(state, shed) - test[1])

    def crossing(test):
        def event(_, state, shed):
            return excess(test, state, shed)

        event.terminal, event.direction = True, -1 if since[test] is None else 1
        return event

    while time < 30:
        shed = sum(sizes[block] for block, at in due.items() if at <= time)
        for test, start in since.items() if shed != before else ():
            since[test] = (start or time) if excess(test, state, shed) < 0 else None
        stops, before = [30], shed
        for relay in relays:
            if (start := since[relay.below_hz, relay.slope_hz_per_s]) is not None:
                stops.append(start + relay.delay_s)
                if stops[-1] <= time:
                    due.setdefault(relay.block, time + 0.2)
        end = min(stop for stop in (*stops, *due.values()) if stop > time)
        events = [*map(crossing, since), lambda _, state, shed: slope(state, shed)]
        found = solve_ivp(
            rates, (time, end), state, events=events, args=(shed,), rtol=1e-5, atol=1e-8
        )
        time, state = found.t[-1], found.y[:, -1]
        lowest = min([lowest, found.y[0].min(), *(turn[0] for turn in found.y_events[-1])])
        if found.status == 1:
            # Tests that share a limit on the slope cross together, and only one is reported.
            for test, times in zip(since, found.t_events, strict=False):
                if len(times) or abs(excess(test, state, shed)) < 1e-9:
                    since[test] = time if since[test] is None else None
    return before, 50 * (1 + lowest)
