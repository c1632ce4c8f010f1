"""Nonlinear plants of the kinds that users bring, each with its true state at any load.

None has guesses, as a first plant file seldom has. `state(load)` works the truth out from the
process, without the solver.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from rdr_stream.plant.load import compile_plant


@dataclass
class Process:
    state: Callable
    sensors: dict
    equations: dict
    nodes: dict
    limits: dict
    """Bounds, by the first letter of a variable's name."""
    implied: tuple = ()
    """Balances that follow from the others."""

    def plant(self, method="sim", guess=False, **tables):
        variables = {
            name: self.limits.get(name[0], {}) | ({"guess": value} if guess else {})
            for name, value in self.state(1.0).items()
        }
        nodes = {name: {"in": i.split(), "out": o.split()} for name, (i, o) in self.nodes.items()}
        sensors = {tag: {"sigma": sigma} for tag, sigma in self.sensors.items()}
        parts = {"variables": variables, "sensors": sensors, "nodes": nodes}
        parts |= {"equations": self.equations, "estimator": {"method": method}}
        return compile_plant({"name": "process"} | parts | tables)

    def truth(self, load=1.0):
        return np.array(list(self.state(load).values()), float)


_POSITIVE, _FRACTION = {"min": 0.0}, {"min": 0.0, "max": 1.0}


def _carried(nodes, grade):
    """Return a component's balance at each node."""
    return {
        f"{node}_{grade}": " = ".join(
            " + ".join(f"{flow} * {grade}{flow[1:]}" for flow in side.split()) for side in sides
        )
        for node, sides in nodes.items()
    }


def flotation():
    """Rougher, scavenger and cleaner with two recycles. Only the feed has a flow meter."""
    nodes = {
        "sump": ("F1 F6 F8", "F2"),
        "rougher": ("F2", "F3 F4"),
        "scavenger": ("F4", "F5 F6"),
        "cleaner": ("F3", "F7 F8"),
    }

    def circuit(feed, rougher, scavenger, cleaner):
        mixed = feed / (1 - (1 - rougher) * scavenger - rougher * (1 - cleaner))
        froth, tail = mixed * rougher, mixed * (1 - rougher)
        ends = tail * (1 - scavenger), tail * scavenger, froth * cleaner, froth * (1 - cleaner)
        return np.array([feed, mixed, froth, tail, *ends])

    def state(load):
        parts = {"F": circuit(400, 0.12, 0.06, 0.45)}
        parts |= {"c": circuit(6, 0.85, 0.5, 0.8), "z": circuit(14, 0.3, 0.25, 0.2)}
        return {
            f"{kind}{i + 1}": part[i] * load if kind == "F" else part[i] / parts["F"][i]
            for kind, part in parts.items()
            for i in range(8)
        }

    sensors = {"F1": 6.0} | {f"{metal}{i}": "4%" for metal in "cz" for i in range(1, 9)}
    equations = _carried(nodes, "c") | _carried(nodes, "z")
    return Process(
        state, sensors, equations, nodes, {"F": _POSITIVE, "c": _FRACTION, "z": _FRACTION}
    )


def columns():
    """Two columns part three components. Totals, components and sums of fractions are all given."""
    nodes = {"first": ("F1", "F2 F3"), "second": ("F3", "F4 F5")}

    def state(load):
        feed = np.array([30.0, 45.0, 25.0])
        top = feed * [0.97, 0.03, 0.001]
        middle = (feed - top) * [0.995, 0.95, 0.04]
        values = {}
        for i, stream in enumerate([feed, top, feed - top, middle, feed - top - middle], 1):
            values[f"F{i}"] = stream.sum() * load
            values |= {
                f"{c}{i}": part / stream.sum() for c, part in zip("abc", stream, strict=True)
            }
        return values

    sensors = {"F1": 1.5, "F2": 0.5, "F4": 0.8, "F5": 0.5}
    sensors |= {f"{c}{i}": 0.004 for c in "abc" for i in (1, 2, 4, 5)}
    equations = _carried(nodes, "a") | _carried(nodes, "b") | _carried(nodes, "c")
    equations |= {f"sum{i}": f"a{i} + b{i} + c{i} = 1" for i in range(1, 6)}
    limits = {"F": _POSITIVE} | dict.fromkeys("abc", _FRACTION)
    return Process(state, sensors, equations, nodes, limits, ("first_c", "second_c"))


def steam(pressure=1.0, flow=1.0, energy=1.0):
    """A turbine and a let-down valve, in Pa, kg/s, J/kg and W unless other units are given."""
    p, f, e = pressure, flow, energy

    def state(load):
        turbine, valve = 30 * load, 8 * load
        mixed = (turbine * 2.85e6 + valve * 3.2e6) / (turbine + valve) if load else 2.9e6
        return {
            "F1": (turbine + valve) * f, "F2": turbine * f, "F3": valve * f,
            "F4": (turbine + valve) * f, "P0": (4e6 + 90 * (turbine + valve) ** 2) * p,
            "P1": 4e6 * p, "P2": 1e6 * p, "K": valve / math.sqrt(3e6) * f / math.sqrt(p),
            "h1": 3.2e6 * e, "h2": 2.85e6 * e, "h4": mixed * e, "W": turbine * 3.5e5 * f * e,
        }  # fmt: skip

    sensors = {"F1": 0.6 * f, "F2": 0.5 * f, "F4": 0.7 * f, "W": 1e5 * f * e}
    sensors |= {"P0": 4e3 * p, "P1": 4e3 * p, "P2": 2e3 * p, "h1": 6e3 * e, "h4": 6e3 * e}
    equations = {
        "pipe": f"P0 - P1 = {90 * p / f**2!r} * F1^2",
        "valve": "F3 = K * sqrt(P1 - P2)",
        "power": "W = F2 * (h1 - h2)",
        "heat": "F2 * h2 + F3 * h1 = F4 * h4",
    }
    nodes = {"high": ("F1", "F2 F3"), "low": ("F2 F3", "F4")}
    return Process(state, sensors, equations, nodes, {"F": _POSITIVE})


def exchanger():
    """A counter-current exchanger whose UA is wanted, by the log-mean temperature difference."""

    def state(load):
        duty = 12 * load * 2.1 * (180 - 110)
        warmed = 30 + duty / (9 * load * 4.18) if load else 60.0
        hot, cold = 180 - warmed, 110 - 30
        return {
            "Fh": 12 * load, "Fc": 9 * load, "T1": 180, "T2": 110, "T3": 30, "T4": warmed,
            "Q": duty, "UA": duty * math.log(hot / cold) / (hot - cold),
        }  # fmt: skip

    sensors = {"Fh": 0.2, "Fc": 0.2, "T1": 0.5, "T2": 0.5, "T3": 0.5, "T4": 0.5}
    equations = {
        "hot": "Q = Fh * 2.1 * (T1 - T2)",
        "cold": "Q = Fc * 4.18 * (T4 - T3)",
        "transfer": "Q = UA * ((T1 - T4) - (T2 - T3)) / log((T1 - T4) / (T2 - T3))",
    }
    return Process(state, sensors, equations, {}, {"F": _POSITIVE})


def reactor():
    """A stirred reactor with Arrhenius kinetics. Its rate and its cooling are unmeasured."""

    def state(load):
        k = 7.2e10 * math.exp(-8750 / 350)
        outlet = 0.1 * load * 1000 / (0.1 * load + 0.1 * k)
        return {
            "F": 0.1 * load, "C0": 1000, "C": outlet, "T0": 330, "T": 350, "k": k, "r": k * outlet,
            "Q": 5e4 * 0.1 * k * outlet - 0.1 * load * 2.39e5 * 20,
        }  # fmt: skip

    sensors = {"F": 0.002, "C0": 15.0, "C": 8.0, "T0": 0.4, "T": 0.4}
    equations = {
        "arrhenius": "k = 7.2e10 * exp(-8750 / T)",
        "rate": "r = k * C",
        "species": "F * (C0 - C) = 0.1 * r",
        "energy": "F * 2.39e5 * (T - T0) + Q = 5e4 * 0.1 * r",
    }
    return Process(state, sensors, equations, {}, {"F": _POSITIVE, "C": _POSITIVE})


def ring_main():
    """A water main with a loop, whose flows may run either way."""
    pipes = {"F1": (0, 1, 900), "F2": (1, 2, 2e3), "F3": (1, 3, 3e3), "F4": (2, 3, 8e3)}

    def state(load):
        # With F2 = 3 + F4 and F3 = 4 - F4, the loop's losses give a quadratic in F4.
        cross = max(np.roots([2e3 + 8e3 - 3e3, 12e3 + 24e3, 18e3 - 48e3]))
        flows = {"F1": 7, "F2": 3 + cross, "F3": 4 - cross, "F4": cross, "D2": 3, "D3": 4}
        values = {name: flow * load for name, flow in flows.items()} | {"P0": 6e5}
        for name, (source, sink, loss) in pipes.items():
            values[f"P{sink}"] = values[f"P{source}"] - loss * values[name] ** 2
        return values

    sensors = {"F1": 0.1, "D2": 0.08} | {f"P{i}": 800.0 for i in (0, 2, 3)}
    equations = {
        f"pipe{f}": f"P{a} - P{b} = {k} * {f} * abs({f})" for f, (a, b, k) in pipes.items()
    }
    nodes = {"one": ("F1", "F2 F3"), "two": ("F2", "F4 D2"), "three": ("F3 F4", "D3")}
    return Process(state, sensors, equations, nodes, {})


def blender(closed=()):
    """Three feeds blend in two stages, with heat and salt balances. Feeds may be closed."""
    nodes = {"first": ("F1 F2", "F4"), "second": ("F4 F3", "F5")}

    def state(load):
        feeds = {1: (20, 15, 0.02), 2: (12, 80, 0.1), 3: (6, 140, 0.3)}
        streams = {i: (0 if i in closed else f, t, s) for i, (f, t, s) in feeds.items()}
        for i, parts in ((4, (1, 2)), (5, (4, 3))):
            flows, *carried = np.array([streams[j] for j in parts]).T
            means = [flows @ c / flows.sum() if flows.any() else c.mean() for c in carried]
            streams[i] = flows.sum(), *means
        return {
            f"{kind}{i}": value * (load if kind == "F" else 1)
            for i, stream in streams.items()
            for kind, value in zip("FTs", stream, strict=True)
        }

    sensors = {f"F{i}": 0.3 for i in (1, 2, 3, 5)} | {f"T{i}": 0.5 for i in (1, 2, 3, 5)}
    sensors |= {f"s{i}": 0.002 for i in (1, 2, 3, 5)}
    equations = _carried(nodes, "T") | _carried(nodes, "s")
    return Process(state, sensors, equations, nodes, {"F": _POSITIVE, "s": _FRACTION})


PROCESSES = {
    make.__name__: make
    for make in (flotation, columns, steam, exchanger, reactor, ring_main, blender)
}
