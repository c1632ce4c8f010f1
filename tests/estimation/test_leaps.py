"""Nonlinear plants whose load changes by much, or stops, through the whole engine."""

import math

import numpy as np
import pytest

from rdr_stream import Reading, Reconciler
from rdr_stream.plant.load import compile_plant
from tests.support.streams import T0, push_all


def run(sigmas, states, **tables):
    sensors = {tag: {"sigma": sigma} for tag, sigma in sigmas.items()}
    plant, rng = compile_plant({"name": "p", "sensors": sensors} | tables), np.random.default_rng(0)
    readings = [
        Reading(tag, T0 + scan, state[tag] + sigma * rng.normal())
        for scan, state in enumerate(states)
        for tag, sigma in sigmas.items()
    ]
    return push_all(Reconciler(plant), readings)


def assert_followed(results, states):
    for result, state in zip(results, states, strict=True):
        assert result.status != "failed" and not result.faults
        for name, found in result.variables.items():
            assert abs(found.value - state[name]) < 4.5 * found.sigma, (result.seq, name)


def test_a_large_move_along_curved_balances_is_followed_at_once():
    def mixed(cold, hot):
        heat = (20 * cold + 80 * hot) / (cold + hot)
        return {"F1": cold, "F2": hot, "F3": cold + hot, "T1": 20, "T2": 80, "T3": heat}

    states = [mixed(10, 5)] * 30 + [mixed(10, 0)] * 30 + [mixed(1, 5)] * 10
    results = run(
        {"F1": 0.1, "F3": 0.1, "T1": 0.3, "T2": 0.3, "T3": 0.3},
        states,
        variables={"F2": {}},
        nodes={"tee": {"in": ["F1", "F2"], "out": ["F3"]}},
        equations={"heat": "F1 * T1 + F2 * T2 = F3 * T3"},
    )
    assert_followed(results, states)


@pytest.mark.parametrize("root", ["sqrt({})", "({})^0.5"])
def test_valves_in_series_may_start_and_end_with_no_pressure_drop(root):
    def flowing(F):
        return {"F": F, "P1": 5, "P2": 5 - (F / 30) ** 2, "P3": 5 - (F / 30) ** 2 - (F / 50) ** 2}

    states = [flowing(0)] * 30 + [flowing(40)] * 30 + [flowing(0)] * 30
    first, second = root.format("P1 - P2"), root.format("P2 - P3")
    results = run(
        {"F": 0.5, "P1": 0.02, "P3": 0.02},
        states,
        variables={"P2": {}},
        equations={"valves": f"F = 30 * {first} = 50 * {second}"},
    )
    assert_followed(results, states)
    for result in results:
        F, P1, P2 = (result.variables[name].value for name in ("F", "P1", "P2"))
        assert 30 * math.sqrt(max(P1 - P2, 0)) == pytest.approx(F, abs=1e-3)
