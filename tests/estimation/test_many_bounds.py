"""A large plant has many bounds to settle at once, and must not take them one by one."""

import tomllib

import numpy as np
import pytest

from benchmarks import scaling
from rdr_stream.estimation.descent import BUDGET, LEAST_SQUARES
from rdr_stream.estimation.sparse.pattern import Pattern
from rdr_stream.estimation.steady import SteadySolver
from rdr_stream.plant.load import compile_plant
from tests.support.reference_solvers import imbalance
from tests.support.windows import noisy_window, random_network, window_of


def site(units, method):
    """In each unit a feed splits in two, and the unmeasured part goes on through a hidden loop."""
    variables, sensors, nodes = {}, {}, {}
    for k in range(units):
        feed, main, side, on, back, out = (f"{name}{k}" for name in "ABCDEF")
        sensors |= {feed: {"sigma": 1}, main: {"sigma": 1}}
        variables |= {name: {"min": 0} for name in (side, on, back, out)}
        nodes[f"split{k}"] = {"in": [feed], "out": [main, side]}
        nodes[f"mix{k}"] = {"in": [side, back], "out": [on]}
        nodes[f"draw{k}"] = {"in": [on], "out": [back, out]}
    tables = {"variables": variables, "sensors": sensors, "nodes": nodes}
    return compile_plant({"name": "site", "estimator": {"method": method}} | tables)


@pytest.mark.parametrize("method", ["ls", "sim"])
def test_hundreds_of_bounds_give_the_closed_form(method):
    plant, rng = site(300, method), np.random.default_rng(0)
    feeds = 100 + rng.normal(size=300)
    mains = feeds + rng.uniform(-2, 2, 300)
    found = SteadySolver(plant).solve(window_of(plant, np.column_stack([feeds, mains])))

    values = dict(zip((variable.name for variable in plant.variables), found.values, strict=True))
    short = np.maximum(mains - feeds, 0)
    assert found.failure is None
    assert [values[f"A{k}"] for k in range(300)] == pytest.approx(feeds + short / 2, abs=1e-8)
    assert [values[f"B{k}"] for k in range(300)] == pytest.approx(mains - short / 2, abs=1e-8)
    assert found.statistic == pytest.approx(short @ short / 2)


def test_hidden_loops_are_placed_in_a_few_projections_and_add_no_degree_of_freedom():
    """With half its meters gone, over a hundred of this site's flows would come out negative."""
    text, truth = scaling.site(2000)
    table, rng = tomllib.loads(text) | {"estimator": {"method": "ls"}}, np.random.default_rng(0)
    table["sensors"] = {tag: own for tag, own in table["sensors"].items() if rng.random() < 0.5}
    plant, levels = compile_plant(table), np.array([truth[tag] for tag in table["sensors"]])
    solver = SteadySolver(plant)
    found = solver.solve(window_of(plant, levels * rng.normal(1, 0.02, len(levels))))
    squares, descent = solver.problem.squares, solver.problem.descent
    assert found.failure is None and found.values.min() == 0
    assert np.count_nonzero(squares.factor.x < 0) > 100
    assert 0 <= found.dof - squares.dof <= 5

    descent.renew_budget()
    assert descent.run(squares.line, squares.factor.x, LEAST_SQUARES)
    assert BUDGET - descent.box.budget[0] < 12


@pytest.mark.parametrize("seed", [47, 223, 655, 719])
def test_a_node_that_the_bounds_stop_keeps_no_trace_of_a_flow(seed):
    rng = np.random.default_rng(seed)
    table, truth = random_network(rng, rng.integers(3, 30), 0.7, seed % 5, True)
    plant = compile_plant(table | {"estimator": {"method": ("ls", "sim", "huber")[seed % 3]}})
    window = noisy_window(plant, truth, rng)
    rng.random(len(window.sigma))
    factors = rng.choice([0, -0.1, 3, 1e3], len(window.sigma))
    found = SteadySolver(plant).solve(
        window_of(plant, window.samples * factors[:, None], window.sigma)
    )
    assert found.failure is None and imbalance(plant, found.values) < 1e-9


def test_a_chain_is_eliminated_without_fill_however_its_rows_are_numbered():
    numbers = np.random.default_rng(0).permutation(500)
    rows = np.sort(np.column_stack([numbers[:-1], numbers[1:]])).ravel()
    pattern = Pattern(500, np.arange(0, len(rows) + 1, 2), rows)
    # A row makes fill if two of its neighbours come after it.
    assert np.bincount(pattern.row[pattern.product_earlier]).max() == 1
