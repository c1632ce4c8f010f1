"""The steam functions for the solvers: exact values and first derivatives, and a value everywhere.

Each function finds its value and slopes at an anchor, the nearest state that it can take, and
gives the plane through that. So an iterate that strays out of range is led back. Whether the
anchor had to move is reported apart, as a `Trouble`. Second derivatives are zero.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import casadi
from casadi import if_else

from rdr_stream.plant.steam import if97
from rdr_stream.plant.steam.catalogue import Side, Trouble, explain
from rdr_stream.plant.steam.if97 import Property, at_state, boiling_point, clip, compiled

_ZERO_CELSIUS = 273.15
_ROUNDING = 1e-7
_WHOLE = 2.0**200
_STEPS, _SETTLED = 6, 1e-9


class _Plane(NamedTuple):
    value: Any
    by_first: Any
    by_second: Any
    first: Any
    second: Any
    trouble: Any


def _moved(given: Any, anchor: Any) -> Any:
    return casadi.fabs(given - anchor) > _ROUNDING * (1e-3 + casadi.fabs(anchor))


def _first_of(*troubles: tuple[Any, Any]) -> Any:
    found = casadi.SX(0)
    for condition, trouble in reversed(troubles):
        found = if_else(condition, float(trouble), found)
    return found


def _of_temperature(name: str, side: Side, given: Any, celsius: Any) -> _Plane:
    p, kelvin = clip(given, if97.P_LEAST, if97.P_MOST), celsius + _ZERO_CELSIUS
    t = inside = clip(kelvin, if97.T_LEAST, if97.hottest(p))
    boils, has_sides = boiling_point(p), p < if97.P_CRITICAL
    liquid = (t <= boils) * (p >= if97.P_FREEZING)
    if side is Side.WATER:
        t, liquid = if_else(has_sides, casadi.fmin(t, boils), t), 1
    elif side is Side.STEAM:
        t, liquid = if_else(has_sides, casadi.fmax(t, boils), t), p >= if97.P_CRITICAL
    trouble = _first_of(
        (_moved(given, p) + _moved(kelvin, inside), Trouble.RANGE),
        (_moved(inside, t), Trouble.BOILED if side is Side.WATER else Trouble.CONDENSED),
    )
    return _Plane(*at_state(name, p, t, liquid), p, t - _ZERO_CELSIUS, trouble)


def _saturation_slope(t: Any) -> Any:
    at = casadi.SX.sym("t")
    return casadi.substitute(casadi.gradient(if97.saturation_pressure(at), at), at, t)


def _saturated(name: str, p: Any) -> tuple[Property, Property]:
    """Return water's and steam's property at boiling, with `by_p` taken along the line."""
    t = boiling_point(p)
    ends = at_state(name, p, t, p >= if97.P_FREEZING), at_state(name, p, t, p > if97.P_CRITICAL)
    water, steam = (end._replace(by_p=end.by_p + end.by_t / _saturation_slope(t)) for end in ends)
    return water, steam


def _mixed(water: Property, steam: Property, x: Any) -> Property:
    return Property(*(a + x * (b - a) for a, b in zip(water, steam, strict=True)))


def _of_quality(name: str, given: Any, x: Any) -> _Plane:
    p = clip(given, if97.P_FREEZING, if97.P_CRITICAL)
    water, steam = _saturated(name, p)
    trouble = _first_of(
        (_moved(given, p), Trouble.UNSATURATED), (_moved(x, clip(x, 0, 1)), Trouble.QUALITY)
    )
    wet = _mixed(water, steam, x)
    return _Plane(wet.value, wet.by_p, steam.value - water.value, p, x, trouble)


@cache
def _search(name: str) -> Any:
    """Return a search for the temperature at which h or s has the wanted value.

    It takes Newton's steps, and halves the bracket where one would leave it or gain too little.
    CasADi has no loop: the steps are written out, and those that are not needed are jumped.
    """

    def stop(*search: Any) -> list[Any]:
        return list(search)

    def step(_: Any, t: Any, cold: Any, hot: Any, stride: Any, *goal: Any) -> list[Any]:
        p, wanted, liquid = goal
        found = at_state(name, p, t, liquid)
        excess = found.value - wanted
        cold, hot = if_else(excess < 0, t, cold), if_else(excess > 0, t, hot)
        ahead = clip(t - excess / found.by_t, if97.T_LEAST, if97.hottest(p))
        brisk = casadi.fabs(ahead - t) <= casadi.fmax(0.7 * stride, 1e-6)
        brisk *= (ahead >= cold) * (ahead <= hot)
        ahead = if_else(brisk, ahead, (cold + hot) / 2)
        stride = casadi.fabs(ahead - t)
        return [stride > if_else(brisk, _SETTLED**0.5, _SETTLED), ahead, cold, hot, stride, *goal]

    def repeated(body: Callable[..., list[Any]]) -> Callable[..., list[Any]]:
        once = if97.either("search", [compiled("stop", stop, 8), compiled("step", body, 8)])

        def run(*search: Any) -> list[Any]:
            found = list(search)
            for _ in range(_STEPS):
                found = once(found[0], *found)
            return found

        return run

    return repeated(repeated(step))


def _invert(name: str, dry: Callable[..., Any], wet: Callable[..., Any], *given: Any) -> _Plane:
    """Find the state with this pressure and h or s, and give it to `dry` or to `wet`.

    Each returns the plane's value and slopes.
    """
    p, wanted = clip(given[0], if97.P_LEAST, if97.P_MOST), given[1]
    boils, top = boiling_point(p), if97.hottest(p)
    water, steam = _saturated(name, p)
    liquid = (wanted < water.value) * (p >= if97.P_FREEZING)
    x = (wanted - water.value) / (steam.value - water.value)
    is_wet = (x >= 0) * (x < 1) * (p < if97.P_CRITICAL) * (p >= if97.P_FREEZING)

    def when_dry(p: Any, wanted: Any, liquid: Any, cold: Any, hot: Any, start: Any) -> list[Any]:
        t = _search(name)(1, start, cold, hot, 1e4, p, wanted, liquid)[1]
        found = at_state(name, p, t, liquid)
        at_end = (t < if97.T_LEAST + 1e-6) + (t > if97.hottest(p) - 1e-6)
        return [*dry(p, t, liquid, found), found.value, at_end * _moved(wanted, found.value)]

    def when_wet(p: Any, wanted: Any, *rest: Any) -> list[Any]:
        return [*wet(p, *rest[:2]), wanted, 0]

    cold, hot = if_else(liquid, if97.T_LEAST, boils), if_else(liquid, boils, top)
    end = _mixed(water, steam, 1 - liquid)
    start = clip(boils + (wanted - end.value) / end.by_t, cold, hot)
    start = if_else(p < 160, start, if_else(liquid, 550, 800))
    choose = if97.either("phases", [compiled("dry", when_dry, 6), compiled("wet", when_wet, 6)])
    third, fourth = if_else(is_wet, x, liquid), if_else(is_wet, _mixed(water, steam, x).by_p, cold)
    *plane, anchor, beyond = choose(is_wet, p, wanted, third, fourth, hot, start)
    trouble = _first_of((_moved(given[0], p) + beyond, Trouble.RANGE))
    return _Plane._make([*plane, p, anchor, trouble])


def _dry_enthalpy(p: Any, t: Any, liquid: Any, s: Property) -> tuple[Any, ...]:
    h = at_state("h", p, t, liquid)
    return h.value, h.by_p - t * s.by_p, t


def _wet_enthalpy(p: Any, x: Any, s_by_p: Any) -> tuple[Any, ...]:
    h, t = _mixed(*_saturated("h", p), x), boiling_point(p)
    return h.value, h.by_p - t * s_by_p, t


def _dry_temperature(_p: Any, t: Any, _liquid: Any, h: Property) -> tuple[Any, ...]:
    return t - _ZERO_CELSIUS, -h.by_p / h.by_t, 1 / h.by_t


def _wet_temperature(p: Any, *_: Any) -> tuple[Any, ...]:
    return *_saturation_temperature(p, 0)[:2], 0


def _saturation_temperature(given: Any, _: Any) -> _Plane:
    p = clip(given, if97.P_FREEZING, if97.P_CRITICAL)
    t, trouble = boiling_point(p), _first_of((_moved(given, p), Trouble.UNSATURATED))
    return _Plane(t - _ZERO_CELSIUS, 1 / _saturation_slope(t), 0, p, 0, trouble)


def _saturation_pressure(celsius: Any, _: Any) -> _Plane:
    t = clip(celsius + _ZERO_CELSIUS, if97.T_LEAST, if97.T_CRITICAL)
    trouble = _first_of((_moved(celsius + _ZERO_CELSIUS, t), Trouble.UNSATURATED))
    p = if97.saturation_pressure(t)
    return _Plane(p, _saturation_slope(t), 0, t - _ZERO_CELSIUS, 0, trouble)


_PLANES: dict[str, Callable[[Any, Any], _Plane]] = {
    "h_px": partial(_of_quality, "h"),
    "s_px": partial(_of_quality, "s"),
    "h_ps": partial(_invert, "s", _dry_enthalpy, _wet_enthalpy),
    "T_ph": partial(_invert, "h", _dry_temperature, _wet_temperature),
    "Tsat_p": _saturation_temperature,
    "psat_T": _saturation_pressure,
}


def _plane(name: str, side: Side, first: Any, second: Any) -> _Plane:
    build = _PLANES.get(name) or partial(_of_temperature, name.removesuffix("_pT"), side)
    return build(first, second)


@cache
def _function(name: str, side: Side) -> Any:
    return compiled(name, partial(_plane, name, side), 2)


def symbolic(name: str, side: Side, arguments: Sequence[Any]) -> Any:
    """Return a steam function of CasADi expressions."""
    first, second = (*arguments, 0)[:2]
    found = _function(name, side)(casadi.SX(casadi.vertcat(first, second)))
    # This floor() changes no digit. It has no slope, which keeps differentiation out of the call.
    plane = _Plane(*(casadi.floor(found * _WHOLE) / _WHOLE).elements())
    value = plane.value + plane.by_first * (first - plane.first)
    return value + plane.by_second * (second - plane.second)


def trouble_of(name: str, side: Side, first: Any, second: Any) -> Any:
    """Return the `Trouble` alone. Most functions need no state to be worked out for that."""
    if name in ("h_ps", "T_ph"):
        return _function(name, side)(casadi.vertcat(first, second))[-1]
    return _plane(name, side, first, second).trouble


def superheat(p: Any, celsius: Any) -> Any:
    """Return the kelvins above saturation, and a great many where there is no such line."""
    above = celsius + _ZERO_CELSIUS - boiling_point(p)
    return if_else((p > if97.P_FREEZING) * (p < if97.P_CRITICAL), above, 1e9)


def compute(name: str, *arguments: float) -> float:
    """Return a steam function of numbers. Raises ValueError for a state that it cannot take."""
    plane = _Plane(*_function(name, Side.EITHER)([*arguments, 0][:2]).elements())
    if plane.trouble:
        raise ValueError(explain(name, list(arguments), int(plane.trouble)))
    return float(plane.value)


def side_of(p: float, celsius: float) -> Side:
    if not if97.P_FREEZING < p < if97.P_CRITICAL:
        return Side.EITHER
    return Side.STEAM if celsius + _ZERO_CELSIUS > float(boiling_point(p)) else Side.WATER
