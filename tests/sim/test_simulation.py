"""The simulator's noise, faults and moves, against closed forms."""

from itertools import islice

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from pytest import approx

from rdr_sim.benchmarks import find_plant, shipped
from rdr_sim.scenario import load_scenario
from rdr_sim.simulation import simulate
from rdr_stream.errors import InputError
from rdr_stream.plant.load import compile_plant
from tests.support.process_plants import PROCESSES

SMN = find_plant("smn")
HEADER = {
    "name": "header",
    "sensors": {"a": {"sigma": 2.0}, "b": {"sigma": 1.0}, "c": {"sigma": 1.0}},
    "nodes": {"header": {"in": ["a"], "out": ["b", "c"]}},
}


def truths(plant, scans, seed=0, **scenario):
    return [truth for _, truth in simulate(plant, {"scans": scans, **scenario}, seed)]


def errors(plant, run):
    measured = [sensor.variable for sensor in plant.sensors]
    return np.array([(truth.measured - truth.values[measured]) / truth.sigmas for truth in run])


def named(plant, truth):
    return {each.name: value for each, value in zip(plant.variables, truth.values, strict=True)}


def imbalance(plant, truth):
    return plant.balances.evaluate(truth.values)[0].copy()


def test_a_seed_gives_the_same_readings_whatever_the_length():
    def readings(seed, **scenario):
        return [scan.readings for scan in islice(simulate(SMN, scenario, seed), 20)]

    assert readings(1, scans=20) == readings(1) != readings(2)


def test_contaminated_errors_have_the_mixtures_variance():
    run = truths(SMN, 4000, noise={"k": 10})
    gross = np.array([truth.outliers for truth in run])
    assert gross.mean() == approx(0.1, abs=0.003)
    assert errors(SMN, run)[gross].std() == approx(10, rel=0.03)
    assert errors(SMN, run)[~gross].std() == approx(1, rel=0.01)


def test_fixed_errors_replace_the_noise_and_keep_to_the_cap_and_the_sensors():
    run = truths(SMN, 1500, noise={"r": 4, "rate": 0.5, "cap": 3, "sensors": ["F2", "F8"]})
    gross = np.array([truth.outliers for truth in run])
    assert errors(SMN, run)[gross] == approx(4)
    assert list(np.flatnonzero(gross.any(axis=0))) == [1, 7]
    assert sliding_window_view(gross, SMN.horizon, axis=0).sum(axis=-1).max() == 3


def test_units_relative_sigmas_and_correlations():
    plant = compile_plant(
        HEADER
        | {
            "variables": {"a": {"unit": "t/h", "guess": 50}, "T": {"unit": "K", "guess": 373.15}},
            "sensors": {
                "a": {"sigma": "2%", "unit": "kg/h"},
                "b": {"sigma": 1.0, "unit": "t/h"},
                "c": {"sigma": 1.0, "unit": "t/h"},
                "T": {"sigma": "1%", "unit": "degC"},
            },
            "correlations": [{"sensors": ["a", "c"], "r": -0.6}],
        }
    )
    scans = simulate(plant, {"scans": 5000})
    values = np.array([[reading.value for reading in scan.readings] for scan in scans])
    assert values[:, [0, 3]].mean(axis=0) == approx([50_000, 100], rel=1e-3)
    assert values[:, [0, 3]].std(axis=0) == approx([1000, 1], rel=0.04)
    assert np.corrcoef(values.T)[0, 1:3] == approx([0, -0.6], abs=0.04)


def test_each_fault_acts_from_its_start_up_to_its_end():
    span = {"start": 2, "end": 5}
    faults = [
        {"kind": "outlier", "sensor": "F1", "sigmas": -6, "start": 3},
        {"kind": "bias", "sensor": "F2", "size": 0.1, **span},
        {"kind": "drift", "sensor": "F3", "share": 0.025, **span},
        {"kind": "frozen", "sensor": "F4", **span},
        {"kind": "dead", "sensor": "F5", **span},
        {"kind": "bad", "sensor": "F6", **span},
    ]
    scans = list(simulate(SMN, {"scans": 6, "faults": faults}))
    run, clean = [scan.truth for scan in scans], truths(SMN, 6)
    added = (errors(SMN, run) - errors(SMN, clean)).T
    assert added[:3] == approx(
        np.array([[0, 0, 0, -6, 0, 0], [0, 0, 4, 4, 4, 0], [0, 0, 1, 2, 3, 0]])
    )
    assert [truth.measured[3] for truth in run] == [
        clean[i].measured[3] for i in (0, 1, 2, 2, 2, 5)
    ]
    qualities = [{each.tag: each.quality for each in scan.readings} for scan in scans]
    assert ["F5" in scan for scan in qualities] == [True, True, False, False, False, True]
    assert [scan["F6"] == "bad" for scan in qualities] == [False, False, True, True, True, False]
    assert [len(truth.faults) for truth in run] == [0, 0, 5, 5, 5, 0]
    assert [int(truth.outliers.sum()) for truth in run] == [0, 0, 0, 1, 0, 0]


def test_healthy_sensors_may_be_coarse_slow_closed_or_report_by_exception():
    habits = {
        "F3": {"resolution": 5},
        "F4": {"every": 3},
        "F5": {"zero_below": 10},
        "F6": {"deadband": 50, "every": 7},
    }
    stop = {"kind": "stop", "start": 2, "end": 4}
    scans = list(simulate(SMN, {"scans": 12, "sensors": habits, "moves": [stop]}))
    sent = {tag: {} for tag in habits}
    for readings, truth in scans:
        assert not truth.faults
        assert len(readings) == np.isfinite(truth.measured).sum()
        for reading in (each for each in readings if each.tag in habits):
            sent[reading.tag][truth.scan] = reading.value
    assert set(sent["F3"].values()) <= {-5, 0, 5, 105, 110, 115, 120}
    assert list(sent["F4"]) == [0, 3, 6, 9]
    assert [scan for scan, value in sent["F5"].items() if value == 0] == [2, 3]
    assert list(sent["F6"]) == [0, 2, 4, 11]


def test_without_nodes_the_flows_are_those_that_add_up():
    equations = {"mass": "a + b = c", "heat": "a*Ta + b*Tb = c*Tc", "orifice": "c = 0.8*sqrt(dp)"}
    sensors = {tag: {"sigma": 1} for tag in ("a", "b", "c", "Ta", "Tb", "Tc")}
    plant = compile_plant(
        {"name": "mixer", "sensors": sensors | {"dp": {"sigma": 100}}, "equations": equations}
    )
    moves = [{"kind": "step", "share": 0.2, "start": 1, "end": 2}, {"kind": "stop", "start": 2}]
    before, stepped, stopped = (truth.values for truth in truths(plant, 3, moves=moves))
    assert stepped / before == approx([1.2, 1.2, 1.2, 1, 1, 1, 1.44], rel=1e-3)
    assert stopped / before == approx([0, 0, 0, 1, 1, 1, 0], abs=1e-3)


def test_invented_values_are_positive_and_large_against_their_sigmas():
    sensors = {"a": {"sigma": 1.0}, "b": {"sigma": 0.5}, "c": {"sigma": 0.1}, "d": {"sigma": 0.1}}
    equations = {"feed": "total = a", "products": "total = b + c + d"}
    table = {"name": "sum", "variables": {"total": {}}, "sensors": sensors, "equations": equations}
    (truth,) = truths(compile_plant(table), 1)
    assert (truth.measured / truth.sigmas).min() > 10


def test_an_exchanger_without_guesses_gets_temperatures_that_differ():
    plant = PROCESSES["exchanger"]().plant(guess=False)
    assert imbalance(plant, truths(plant, 1)[0]) == approx(0, abs=1e-6)


def test_a_leak_opens_only_its_own_balance():
    leak = {"kind": "leak", "node": "node6", "share": 0.1, "start": 1, "end": 2}
    before, during, after = truths(SMN, 3, faults=[leak])
    assert imbalance(SMN, during) == approx(np.eye(11)[5] * 11.227, abs=1e-9)
    assert during.faults[0].size == approx(11.227)
    assert list(after.values) == list(before.values)


def test_a_leak_also_opens_the_balances_that_depend_on_its_node():
    nodes = {
        "first": {"in": ["a"], "out": ["b"]},
        "second": {"in": ["b"], "out": ["c"]},
        "site": {"in": ["a"], "out": ["c"]},
    }
    leak = {"kind": "leak", "node": "first", "size": 2}
    plant = compile_plant(HEADER | {"nodes": nodes})
    assert imbalance(plant, truths(plant, 1, faults=[leak])[0]) == approx([2, 0, 2], abs=1e-9)

    sensors = {tag: {"sigma": 0.1} for tag in ("a", "b", "xa", "ya", "xb", "yb")}
    equations = {"x": "a*xa = b*xb", "y": "b*yb = a*ya", "in": "xa + ya = 1", "out": "xb + yb = 1"}
    table = {"sensors": sensors, "nodes": {"first": nodes["first"]}, "equations": equations}
    plant = compile_plant({"name": "pipe"} | table)
    (truth,) = truths(plant, 1, state={"a": 10, "xa": 0.3}, faults=[leak])
    assert imbalance(plant, truth) == approx([2, 0.6, -1.4, 0, 0], abs=1e-9)


@pytest.mark.parametrize(
    ("move", "factors"),
    [
        ({"kind": "step", "share": 0.2, "end": 3}, [1, 1.2, 1.2, 1, 1]),
        ({"kind": "ramp", "share": 0.1, "end": 4}, [1, 1.1, 1.2, 1.3, 1.3]),
        ({"kind": "cycle", "share": 0.5, "every": 4}, [1, 1, 1.5, 1, 0.5]),
        ({"kind": "stop", "end": 2}, [1, 0, 1, 1, 1]),
    ],
)
def test_all_flows_move_together(move, factors):
    run = truths(SMN, 5, moves=[move | {"start": 1}])
    guesses = [variable.guess for variable in SMN.variables]
    assert np.array([truth.values for truth in run]) == approx(np.outer(factors, guesses))


def test_a_path_is_completed_and_leaves_the_other_flows_alone():
    before, after = truths(
        SMN, 2, moves=[{"kind": "step", "path": ["F15"], "share": 0.2, "start": 1}]
    )
    changes = {name: value - named(SMN, before)[name] for name, value in named(SMN, after).items()}
    moved = {name: change for name, change in changes.items() if change}
    assert moved == approx({"F4": 12, "F3": 12, "F15": 12, "F24": 12})


@pytest.mark.parametrize(
    ("name", "variable"), [("smn", "F5"), ("hen", "FA1"), ("pai-fisher", "x1")]
)
@pytest.mark.parametrize("kind", ["step", "jumps", "stop"])
def test_other_variables_follow_a_named_one(name, variable, kind):
    plant = find_plant(name)
    amount = {} if kind == "stop" else {"share": 0.2}
    move = {"kind": kind, "variables": [variable], "start": 1, **amount}
    before, *run = truths(plant, 4, moves=[move])
    factors = [named(plant, truth)[variable] / named(plant, before)[variable] for truth in run]
    if kind == "jumps":
        assert len(set(factors)) == 3 and factors == approx([1, 1, 1], abs=0.2)
    else:
        assert factors == approx([1.2 if kind == "step" else 0] * 3)
    assert max(np.abs(imbalance(plant, truth)).max() for truth in run) < 1e-5
    assert name == "pai-fisher" or min(truth.values.min() for truth in run) >= 0


@pytest.mark.parametrize("length", [5, 300])
def test_a_plant_without_guesses_gets_forward_flows_that_balance(length):
    nodes = {f"n{i}": {"in": [f"F{i}"], "out": [f"F{i + 1}", f"S{i}"]} for i in range(length)}
    sides = [f"S{i}" for i in range(length)]
    nodes["overall"] = {"in": ["F0"], "out": [f"F{length}", *sides]}
    sensors = {f"F{i}": {"sigma": "2%"} for i in range(length + 1)}
    variables = {side: {} for side in sides}
    plant = compile_plant(
        {"name": "main", "variables": variables, "sensors": sensors, "nodes": nodes}
    )
    (truth,) = truths(plant, 1)
    assert truth.values.min() > 0
    assert imbalance(plant, truth) == approx(0, abs=1e-8)


def test_the_start_keeps_the_scenarios_state_the_guesses_and_the_inequalities():
    plant = compile_plant(
        HEADER
        | {
            "variables": {"b": {"guess": 30}, "T": {"min": 20, "max": 400}},
            "equations": {"duty": "a * 4.18 * (T - 20) = 30000", "hot": "T >= 2 * b"},
        }
    )
    (truth,) = truths(plant, 1, state={"a": 100})
    expected = {"a": 100, "b": 30, "c": 70, "T": 20 + 30000 / 418}
    assert named(plant, truth) == approx(expected, rel=1e-4)


def test_invented_values_do_not_rest_on_an_inequality():
    sigmas = {"xF": 0.01, "xD": 0.005, "xB": 0.003}
    plant = compile_plant(
        HEADER
        | {
            "sensors": HEADER["sensors"] | {tag: {"sigma": each} for tag, each in sigmas.items()},
            "equations": {"light": "a * xF = b * xD + c * xB", "order": "xB <= xF <= xD"},
        }
    )
    true = named(plant, *truths(plant, 1))
    assert 0 < 1.1 * true["xB"] < true["xF"] < true["xD"] / 1.1
    assert true["a"] * true["xF"] == approx(true["b"] * true["xD"] + true["c"] * true["xB"])


def test_the_reactor_follows_its_step():
    """The expected states come from an integration made apart from this project."""
    plant = find_plant("cstr")
    run = [named(plant, truth) for _, truth in simulate(plant, load_scenario("cstr"))]
    assert [run[29]["A0"], run[30]["A0"]] == [6.5, 7.5]
    assert [run[40]["A"], run[40]["T"]] == approx([0.1187, 4.6744], abs=5e-5)
    assert [run[99]["A"], run[99]["T"]] == approx([0.0548, 4.7949], abs=5e-5)


TANK = {
    "name": "tank",
    "scan": {"period": "2s"},
    "variables": {"V": {"guess": 100, "min": 0}},
    "sensors": {"V": {"sigma": 1}, "feed": {"sigma": 0.1}, "drain": {"sigma": 0.2}},
    "equations": {"level": "der(V) = feed - drain"},
}


def test_a_tank_starts_at_rest_and_drains_as_torricelli_says():
    plant = compile_plant(
        TANK | {"equations": TANK["equations"] | {"hole": "drain = 0.8 * sqrt(V)"}}
    )
    run = truths(plant, 20, moves=[{"kind": "stop", "variables": ["feed"], "start": 2}])
    seconds = np.maximum(2.0 * (np.arange(20) - 2), 0)
    expected = np.maximum(10 - 0.4 * seconds, 0) ** 2
    assert [named(plant, truth)["V"] for truth in run] == approx(expected, abs=1e-3)


def test_a_tank_rests_at_flows_that_stand_clear_of_their_noise():
    plant = compile_plant(
        TANK | {"sensors": TANK["sensors"] | {"feed": {"sigma": "1%"}, "drain": {"sigma": 50}}}
    )
    true = named(plant, *truths(plant, 1))
    assert true["feed"] == approx(true["drain"])
    assert true["drain"] > 20 * 50


def test_a_leak_before_a_tank_lowers_its_level():
    variables = TANK["variables"] | {"inlet": {}}
    plant = compile_plant(
        TANK
        | {"variables": variables, "nodes": {"pipe": {"in": ["feed"], "out": ["inlet"]}}}
        | {"equations": {"level": "der(V) = inlet - drain"}}
    )
    run = truths(plant, 6, faults=[{"kind": "leak", "node": "pipe", "size": 0.5}])
    assert named(plant, run[5])["V"] == approx(95, abs=1e-3)


@pytest.mark.parametrize(
    "equation", ["4 * der(V) = feed - drain", "(drain - feed) / 8 = -der(V) / 2"]
)
def test_a_tank_loses_a_share_of_its_feed(equation):
    plant = compile_plant(TANK | {"equations": {"level": equation}})
    leak = {"kind": "leak", "node": "level", "share": 0.1}
    last = truths(plant, 6, state={"feed": 8, "drain": 8}, faults=[leak])[5]
    assert last.faults[0].size == approx(0.8)
    assert named(plant, last)["V"] == approx(100 - 0.8 / 4 * 10, abs=1e-3)


@pytest.mark.parametrize("name", shipped("scenario"))
def test_shipped_scenarios_fit_their_plants(name):
    scans = islice(simulate(find_plant(name), load_scenario(name)), 250)
    assert any(fault.kind == "bias" for _, truth in scans for fault in truth.faults)


@pytest.mark.parametrize(
    ("table", "scenario", "message"),
    [
        (HEADER, {"noise": {"k": 2, "r": 2}}, "give one of them"),
        (HEADER, {"faults": [{"kind": "bias", "sensor": "a"}]}, r"faults\[1\].*needs exactly one"),
        (HEADER, {"faults": [{"kind": "dead", "sensor": "a", "size": 1}]}, "takes no size"),
        (HEADER, {"faults": [{"kind": "dead", "sensor": "A"}]}, 'did you mean "a"'),
        (
            HEADER,
            {"faults": [{"kind": "dead", "sensor": "a", "start": 2, "end": 2}]},
            "above start",
        ),
        (HEADER, {"moves": [{"kind": "cycle", "share": 1}]}, "every"),
        (HEADER, {"moves": [{"kind": "stop", "path": ["b", "b"]}]}, "twice"),
        (HEADER, {"moves": [{"kind": "step", "variables": ["a", "b", "c"], "size": 1}]}, "scan 0"),
        (HEADER, {"state": {"a": 1, "b": 1, "c": 1}}, "no true state"),
        (
            TANK | {"equations": TANK["equations"] | {"decay": "der(feed) = -feed"}},
            {"faults": [{"kind": "leak", "node": "decay", "size": 1}]},
            "cannot leak",
        ),
        (HEADER, {"meters": {"gain": 0.01}}, "a gain error is a share"),
        (HEADER, {"meters": {"noise": "2 t/h"}}, r"meters.noise.*0.3 sigma"),
        (HEADER, {"meters": {"lag": ["5s", "1s"]}}, "shortest time"),
        (HEADER, {"sensors": {"b": {"fill": "line"}}}, r"sensors.b.*needs `every`"),
        (HEADER, {"moves": [{"kind": "step", "share": 1, "memory": 0.5}]}, "takes no memory"),
        (TANK, {"period": "1s"}, "sets its own"),
        (TANK, {"moves": [{"kind": "stop", "variables": ["V"]}]}, "cannot jump"),
        (TANK, {"moves": [{"kind": "stop", "variables": ["feed"]}]}, "'V' leaves its bounds"),
    ],
)
def test_a_scenario_that_cannot_be_is_refused(table, scenario, message):
    with pytest.raises(InputError, match=message):
        truths(compile_plant(table), 30, **scenario)
