"""The states of water by IAPWS-IF97, as CasADi functions. Units: bar, K, kJ, kg and m3.

The free energies of regions 1, 2, 3 and 5 come from the `chemicals` library. They are plain
arithmetic, so calling them on CasADi's symbols turns them into code that runs without Python.
Inverse functions iterate on these same equations, and so agree with them to rounding.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import casadi
import numpy as np
from chemicals import iapws

R = iapws.iapws97_R / 1000
P_CRITICAL, T_CRITICAL, RHO_CRITICAL = 220.64, 647.096, 322.0
T_LEAST, T_REGION_3, T_REGION_5, T_MOST = 273.15, 623.15, 1073.15, 2273.15
P_LEAST, P_FREEZING, P_REGION_5, P_MOST = 1e-6, 0.00611212677, 500.0, 1000.0

_KPA = 100.0
_GIBBS = "{}", "d{}_dpi", "d{}_dtau", "d2{}_dpi2", "d2{}_dpidtau", "d2{}_dtau2"
# Table 34 of the release. The library's saturation line takes floats only.
_N = (
    0.0, 0.11670521452767e4, -0.72421316703206e6, -0.17073846940092e2, 0.12020824702470e5,
    -0.32325550322333e7, 0.14915108613530e2, -0.48232657361591e4, 0.40511340542057e6,
    -0.23855557567849, 0.65017534844798e3,
)  # fmt: skip


class Property(NamedTuple):
    """A property at a state, and its slopes by pressure and by temperature."""

    value: Any
    by_p: Any
    by_t: Any


class _State(NamedTuple):
    h: Any
    s: Any
    v: Any
    cp: Any
    dv_dt: Any
    dv_dp: Any


def saturation_pressure(t: Any) -> Any:
    theta = t + _N[9] / (t - _N[10])
    a = (theta + _N[1]) * theta + _N[2]
    b = (_N[3] * theta + _N[4]) * theta + _N[5]
    c = (_N[6] * theta + _N[7]) * theta + _N[8]
    return 10 * (2 * c / (casadi.sqrt(b * b - 4 * a * c) - b)) ** 4


def saturation_temperature(p: Any) -> Any:
    beta = casadi.sqrt(casadi.sqrt(p / 10))
    e = (beta + _N[3]) * beta + _N[6]
    f = (_N[1] * beta + _N[4]) * beta + _N[7]
    g = (_N[2] * beta + _N[5]) * beta + _N[8]
    d = 2 * g / (-f - casadi.sqrt(f * f - 4 * e * g))
    return (_N[10] + d - casadi.sqrt((_N[10] + d) ** 2 - 4 * (_N[9] + _N[10] * d))) / 2


def clip(value: Any, least: Any, most: Any) -> Any:
    return casadi.fmin(casadi.fmax(value, least), most)


def compiled(name: str, build: Callable[..., Sequence[Any]], arity: int) -> Any:
    """Return a function of one vector, which stays a single call in whatever uses it."""
    given = casadi.SX.sym("given", arity)
    found = casadi.densify(casadi.vertcat(*build(*given.elements())))
    return casadi.Function(name, [given], [found], {"never_inline": True, "cse": True})


def either(name: str, branches: Sequence[Any]) -> Callable[..., list[Any]]:
    """Return a function of a branch's number and its arguments. Only that branch is computed."""
    switch = casadi.Function.conditional(f"{name}_switch", branches[:-1], branches[-1])
    number, given = casadi.MX.sym("number"), casadi.MX.sym("given", branches[0].numel_in(0))
    chosen = casadi.Function(name, [number, given], [switch(number, given)], {"never_inline": True})
    return lambda number, *arguments: chosen(number, casadi.vertcat(*arguments)).elements()


def _from_gibbs(p: Any, t: Any, pi: Any, tau: Any, gibbs: Sequence[Any]) -> _State:
    g, g_pi, g_tau, g_pi_pi, g_pi_tau, g_tau_tau = gibbs
    volume = R * pi / (_KPA * p)
    return _State(
        h=R * t * tau * g_tau,
        s=R * (tau * g_tau - g),
        v=volume * t * g_pi,
        cp=-R * tau * tau * g_tau_tau,
        dv_dt=volume * (g_pi - tau * g_pi_tau),
        dv_dp=volume * t * g_pi_pi * pi / p,
    )


def _region_1(p: Any, t: Any, _liquid: Any) -> _State:
    pi, tau = p / 165.3, 1386 / t
    gibbs = [getattr(iapws, f"iapws97_{each.format('G')}_region1")(tau, pi) for each in _GIBBS]
    return _from_gibbs(p, t, pi, tau, gibbs)


def _gas(region: int, p: Any, t: Any, tau: Any) -> _State:
    def part(name: str, pi: Any) -> Any:
        return getattr(iapws, f"iapws97_{name}_region{region}")(tau, pi)

    pi = p / 10
    g, g_tau, g_tau_tau = (part(name, 1.0) for name in ("G0", "dG0_dtau", "d2G0_dtau2"))
    ideal = g + casadi.log(pi), 1 / pi, g_tau, -1 / (pi * pi), 0, g_tau_tau
    gibbs = [own + part(each.format("Gr"), pi) for own, each in zip(ideal, _GIBBS, strict=True)]
    return _from_gibbs(p, t, pi, tau, gibbs)


def _region_2(p: Any, t: Any, _liquid: Any) -> _State:
    return _gas(2, p, t, 540 / t)


def _region_5(p: Any, t: Any, _liquid: Any) -> _State:
    return _gas(5, p, t, 1000 / t)


def _region_3(p: Any, t: Any, liquid: Any) -> _State:
    """Its equation gives pressure from density. An isotherm is convex on the dense side and
    concave on the light one, so Newton's steps close in from either end without passing a root."""
    tau, wanted = T_CRITICAL / t, _KPA * p / (RHO_CRITICAL * R * t)
    slope, curve = iapws.iapws97_dA_ddelta_region3, iapws.iapws97_d2A_ddelta2_region3
    dense = casadi.if_else(t < T_CRITICAL, liquid, wanted > slope(tau, 1.0))
    least, most = casadi.if_else(dense, 1.0, 0.2), casadi.if_else(dense, 2.45, 1.0)

    def step(tau: Any, wanted: Any, delta: Any) -> list[Any]:
        pull = delta * slope(tau, delta)
        stiffness = casadi.fmax(2 * pull + delta * delta * curve(tau, delta), 1e-9)
        return [delta - (delta * pull - wanted) / stiffness]

    newton = compiled("density", step, 3)
    delta = casadi.if_else(dense, 2.4 - 1.5 * (1.04 - tau), 0.3)
    for _ in range(24):
        delta = clip(newton(casadi.vertcat(tau, wanted, delta)), least, most)

    # The library's energy takes the logarithm of a float, so its slope is integrated from 1.
    log = casadi.log(delta)
    a = iapws.iapws97_A_region3(tau, 1.0)
    for node, weight in zip(*np.polynomial.legendre.leggauss(16), strict=True):
        inner = casadi.exp(log * float(node + 1) / 2)
        a += float(weight) / 2 * log * inner * slope(tau, inner)
    a_delta, a_tau = delta * slope(tau, delta), tau * iapws.iapws97_dA_dtau_region3(tau, delta)
    stiffness = casadi.fmax(2 * a_delta + delta * delta * curve(tau, delta), 1e-9)
    rise = a_delta - delta * tau * iapws.iapws97_d2A_ddeltadtau_region3(tau, delta)
    v = 1 / (RHO_CRITICAL * delta)
    return _State(
        h=R * t * (a_tau + a_delta),
        s=R * (a_tau - a),
        v=v,
        cp=R * (rise * rise / stiffness - tau * tau * iapws.iapws97_d2A_dtau2_region3(tau, delta)),
        dv_dt=v * rise / (t * stiffness),
        dv_dp=-_KPA * v * v / (R * t * stiffness),
    )


def _property(name: str, region: Callable[..., _State], p: Any, t: Any, liquid: Any) -> Property:
    water = region(p, t, liquid)
    if name == "h":
        return Property(water.h, _KPA * (water.v - t * water.dv_dt), water.cp)
    if name == "s":
        return Property(water.s, -_KPA * water.dv_dt, water.cp / t)
    return Property(1 / water.v, -water.dv_dp / water.v**2, -water.dv_dt / water.v**2)


@cache
def _regions(name: str) -> Callable[..., list[Any]]:
    regions = _region_1, _region_2, _region_3, _region_5
    return either(name, [compiled("region", partial(_property, name, r), 3) for r in regions])


def at_state(name: str, p: Any, t: Any, liquid: Any) -> Property:
    """Return h, s or rho within the range. `liquid` says on which side of saturation."""
    dense = 1e5 * p > iapws.iapws97_boundary_2_3(t)
    hot = casadi.if_else(t > T_REGION_5, 3, casadi.if_else(dense, 2, 1))
    return Property(*_regions(name)(casadi.if_else(t <= T_REGION_3, 1 - liquid, hot), p, t, liquid))


def hottest(p: Any) -> Any:
    return casadi.if_else(p > P_REGION_5, T_REGION_5, T_MOST)


def boiling_point(p: Any) -> Any:
    """Return the saturation temperature, or that at the nearer end of the line."""
    return saturation_temperature(clip(p, P_FREEZING, P_CRITICAL))
