"""The true state at the first scan, from whatever the plant file and the scenario give."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from rdr_sim.process.closure import RELUCTANT, Closure, flows_of, magnitudes
from rdr_sim.scenario import Names, Scenario
from rdr_stream.arrays import Floats
from rdr_stream.errors import InputError
from rdr_stream.formats.files.tally import listed
from rdr_stream.plant.model import Plant

if TYPE_CHECKING:
    from rdr_sim.process.motion import Motion

_SIGMAS_IN_A_LEVEL = 40
_HINTED = 0.1
"""The freedom of a level that a sigma hints at, as a share of an arbitrary one's."""
_TRIES = 10
_ROUNDS = 50
_REACH = 1e3
_PRESSED, _ROOM = 0.01, 0.2
"""An inequality's slack, as a share of its terms: where it is too small, and what it is given."""


def given_values(plant: Plant, scenario: Scenario) -> Floats:
    """Return the scenario's starting values, or else the guesses; NaN where there is neither."""
    names = Names("variable", (variable.name for variable in plant.variables))
    values = np.full(len(plant.balances.lower), np.nan)
    values[: len(plant.variables)] = [variable.guess for variable in plant.variables]
    for name, value in scenario.state.items():
        values[names.find(name, scenario.where("state"))] = value
    return values


def starting_state(plant: Plant, scenario: Scenario, motion: "Motion | None" = None) -> Floats:
    """Find a state that closes the balances, has the scenario's values and is near the guesses.

    With a dynamic plant's `motion` it is at rest, if the variables without a value can see to it.
    """
    wanted = given_values(plant, scenario)
    unknown = np.isnan(wanted)
    wanted[unknown] = _plausible_levels(plant, wanted)[unknown]
    ease = _HINTED * np.where(unknown, 1.0, RELUCTANT)
    ease[[i for i, each in enumerate(plant.variables) if each.name in scenario.state]] = 0.0
    closure = Closure(plant, plant.balances, signed=wanted > 0)
    # An absolute sigma hints at its variable's size. The other invented levels mean little.
    arbitrary = unknown.copy()
    arbitrary[[sensor.variable for sensor in plant.sensors if sensor.share == 0]] = False
    ease[arbitrary] = 1.0
    # Like sensors get like levels. In a nonlinear plant, equal temperatures or compositions would
    # hide what the balances can tell, or leave them undefined, so the levels are scattered.
    rng, levels = np.random.default_rng(0), wanted
    for attempt in range(_TRIES if unknown.any() else 1):
        spread = 1.0 if attempt else 0.0 if plant.balances.linear else 0.2
        wanted = np.where(unknown, levels * rng.lognormal(0, spread, len(levels)), levels)
        if (state := closure.close(wanted, magnitudes(wanted) * ease)) is not None:
            break
    if state is None:
        raise InputError(
            f"plant {plant.name!r}: found no true state that closes the balances within the bounds."
            " Give each variable a near `guess` in the plant file, or mend the scenario's [state]."
        )
    if not unknown.any():
        return state
    state = _drawn_near(wanted, state, ease, closure.close)
    state = _with_room(closure, state, magnitudes(state) * ease * unknown)
    if (
        motion
        and (resting := motion.at_rest(state, magnitudes(state) * ease * unknown)) is not None
    ):
        return _drawn_near(
            np.where(unknown, wanted, state), resting, ease * unknown, motion.at_rest
        )
    return state


def _drawn_near(
    wanted: Floats, state: Floats, ease: Floats, close: Callable[[Floats, Floats], Floats | None]
) -> Floats:
    """The first state found may press a variable against zero. Drawing it towards the wanted one
    and closing it again, in turns, ends where the ratios between the two are nearest to 1."""
    for _ in range(_ROUNDS):
        ratios = np.divide(wanted, state, out=np.ones_like(state), where=wanted * state > 0)
        drawn = state * np.clip(ratios, 1 / _REACH, _REACH) ** 0.25
        closer = close(drawn, magnitudes(state) * ease)
        if closer is None or np.allclose(closer, state, rtol=1e-3, atol=0):
            break
        state = closer
    return state


def _with_room(closure: Closure, state: Floats, freedom: Floats) -> Floats:
    """Leave the limits that invented values press on: xB = xF = xD would be no column."""
    freedom = freedom.copy()
    for slack, terms in closure.inequalities(state):
        wanted, held = state.copy(), freedom.copy()
        wanted[slack], held[slack] = _ROOM * terms, 0.0
        if state[slack] < _PRESSED * terms and (found := closure.close(wanted, held)) is not None:
            state, freedom = found, held
    return state


def note_on_invented(plant: Plant, scenario: Scenario) -> str | None:
    """Say which measured variables' true values nobody gave."""
    given = given_values(plant, scenario)
    measured = dict.fromkeys(sensor.variable for sensor in plant.sensors)
    names = [plant.variables[index].name for index in measured if np.isnan(given[index])]
    if not names:
        return None
    return (
        f"{plant.name}: no value is given for {listed(names)}, so the simulator "
        "chose values that close the balances. To set them, give a `guess` or a scenario's [state]."
    )


def _plausible_levels(plant: Plant, known: Floats) -> Floats:
    """Invent a level for every variable, strictly within its bounds."""
    levels = known.copy()
    for sensor in plant.sensors:
        if np.isnan(levels[sensor.variable]) and sensor.share == 0:
            levels[sensor.variable] = _SIGMAS_IN_A_LEVEL * sensor.sigma
    flows = flows_of(plant)
    sized = [abs(level) for level in levels[flows] if abs(level) > 0]
    levels[flows] = np.nan_to_num(levels[flows], nan=np.median(sized) if sized else 100.0)
    levels = np.nan_to_num(levels, nan=1.0)

    lower, upper = plant.balances.lower, plant.balances.upper
    for index in np.flatnonzero((levels <= lower) | (levels >= upper)):
        low, high = lower[index], upper[index]
        if np.isfinite(low) and np.isfinite(high):
            levels[index] = (low + high) / 2
        else:
            levels[index] = low + max(abs(low), 1) if np.isfinite(low) else high - max(abs(high), 1)
    return levels
