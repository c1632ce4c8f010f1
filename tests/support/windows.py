"""Windows for the steady-state solver, and seeded flow networks to put them on."""

import numpy as np

from rdr_stream.estimation.interface import Window
from rdr_stream.estimation.location import locate
from rdr_stream.estimation.sigma import SigmaModel


def window_of(plant, samples, sigma=None, silent=(), open_nodes=()):
    """Run Step 1 on a row of samples a sensor, or on one reading a sensor."""
    samples = np.array(samples, float).reshape(len(plant.sensors), -1)
    if sigma is None:
        sigma = SigmaModel(plant).at(np.median(samples, axis=1))
    count = np.full(len(samples), samples.shape[1])
    location, weight = np.zeros(len(samples)), count.astype(float)
    locate(samples, count, sigma, location)
    weight[list(silent)] = 0
    opened = np.isin(np.arange(len(plant.nodes)), open_nodes)
    return Window(samples, count, sigma, location, weight, opened)


def noisy_window(plant, truth, rng, wild=0.1, horizon=10, **options):
    """Sample a true state. A share `wild` of the errors is ten times as wide."""
    levels = np.asarray(truth)[[sensor.variable for sensor in plant.sensors]]
    sigma, shape = SigmaModel(plant).at(levels), (len(levels), horizon)
    errors = rng.normal(size=shape) * np.where(rng.random(shape) < wild, 10, 1)
    return window_of(plant, levels[:, None] + sigma[:, None] * errors, sigma, **options)


def guesses(plant):
    return np.array([variable.guess for variable in plant.variables])


def random_network(rng, nodes, unmeasured=0.2, decades=1.0, bounded=False):
    """Return a plant file's tables and the true flows: paths from outside, through, and out.

    With `bounded`, a few flows are so small against their sigma that they read below zero, and a
    few are at their capacity.
    """
    flows = {}
    for start in range(nodes):
        path = [-1, *dict.fromkeys([start, *rng.integers(nodes, size=2).tolist()]), -1]
        if rng.random() < 0.6 and len(path) > 3:
            path = [*path[1:-1], path[1]]  # A recycle.
        size = 10 ** rng.uniform(0, decades) * (0.01 if bounded and rng.random() < 0.4 else 1)
        for edge in zip(path, path[1:], strict=False):  # noqa: RUF007
            flows[edge] = flows.get(edge, 0.0) + size
    table = {"name": "network", "variables": {}, "sensors": {}, "nodes": {}}
    for number, ((source, sink), flow) in enumerate(flows.items()):
        name = f"F{number}"
        table["variables"][name] = {"min": 0.0} if bounded else {}
        if bounded and rng.random() < 0.15:
            table["variables"][name]["max"] = flow * 1.001
        if number == 0 or rng.random() >= unmeasured:
            table["sensors"][name] = {"sigma": rng.uniform(0.01, 0.05) * flow + 0.2 * bounded}
        for node, side in ((source, "out"), (sink, "in")):
            if node >= 0:
                table["nodes"].setdefault(f"N{node}", {"in": [], "out": []})[side].append(name)
    return table, np.array(list(flows.values()))
