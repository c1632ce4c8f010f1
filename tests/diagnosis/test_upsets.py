"""What real plants do now and then, each beside least squares on the same readings."""

import numpy as np
import pytest
from scipy.signal import lfilter

from rdr_stream import Reading, Reconciler
from rdr_stream.plant.load import compile_plant
from tests.support.streams import T0, push_all

SPLIT = {"a": 100.0, "b": 60.0, "c": 40.0}, {"tee": ("a", "b c")}
MAIN = (
    {f"f{k}": 100.0 - 10 * k for k in range(4)} | {f"s{k}": 10.0 for k in range(3)},
    {f"tee{k}": (f"f{k}", f"f{k + 1} s{k}") for k in range(3)},
)


class Rig:
    """Meters of 1%, with a noise of 0.2%. Unless `gains` are given, they have no other error."""

    def __init__(self, network, load, seed=0, gains=0.0):
        flows, self.nodes = network
        self.tags, self.rng = list(flows), np.random.default_rng(seed)
        self.truth = np.outer(load, list(flows.values()))
        errors = gains * self.rng.normal(size=len(flows)) + self.noise(0.002)
        self.readings = self.truth * (1 + errors)

    def noise(self, share):
        return self.rng.normal(0, share, self.truth.shape)

    def run(self):
        nodes = {name: {"in": i.split(), "out": o.split()} for name, (i, o) in self.nodes.items()}
        sensors = {tag: {"sigma": "1%", "min_sigma": 0.001} for tag in self.tags}
        plant = compile_plant({"name": "rig", "sensors": sensors, "nodes": nodes})
        readings = [
            Reading(tag, T0 + k, value)
            for k, row in enumerate(self.readings.tolist())
            for tag, value in zip(self.tags, row, strict=True)
        ]
        self.results = push_all(Reconciler(plant), readings)
        self.values, self.sigmas = (
            np.array([[getattr(r.variables[tag], part) for tag in self.tags] for r in self.results])
            for part in ("value", "sigma")
        )
        return self

    def over_least_squares(self, start):
        a = np.array([
            [(tag in ins.split()) - (tag in outs.split()) for tag in self.tags]
            for ins, outs in self.nodes.values()
        ])  # fmt: skip
        theirs = [y - (a * y**2).T @ np.linalg.solve(a * y**2 @ a.T, a @ y) for y in self.readings]
        ours, theirs = ((x / self.truth - 1)[start:] for x in (self.values, np.array(theirs)))
        return np.sqrt(np.mean(ours**2) / np.mean(theirs**2))

    def in_fault(self):
        return np.mean([bool(result.faults) for result in self.results])


def test_meters_that_no_balance_joins_are_followed_at_once_when_they_step_together():
    network = SPLIT[0] | dict.fromkeys("pqr", 50.0), SPLIT[1]
    rig = Rig(network, np.ones(300))
    rig.readings[200:, 3:] *= 1.15
    assert rig.run().values[200, 3:] == pytest.approx(57.5, rel=0.01)


def test_meters_that_trail_the_first_steps_of_a_still_plant_are_not_accused():
    in_fault = []
    for seed in range(12):
        rig = Rig(MAIN, 1 + 0.1 * (np.arange(200) >= 130), seed)
        for i, keep in enumerate(np.exp(-1 / rig.rng.uniform(0, 5, len(rig.tags)))):
            step = rig.truth[:, i] - rig.truth[0, i]
            rig.readings[:, i] += lfilter([1 - keep], [1, -keep], step) - step
        in_fault.append(rig.run().in_fault())
    assert np.count_nonzero(in_fault) <= 1


def test_noise_that_rises_to_the_sigma_is_no_run_of_biases():
    in_fault = []
    for seed in range(8):
        rig = Rig(MAIN, np.ones(500), seed)
        rig.readings[250:] *= 1 + rig.noise(0.01)[250:]
        in_fault.append(rig.run().in_fault())
    assert np.mean(in_fault) < 0.025


def test_a_fault_that_any_meter_could_have_is_shared_out_much_as_by_least_squares():
    ratios = []
    for culprit in range(3):
        rig = Rig(SPLIT, np.ones(100), culprit)
        rig.readings[:, culprit] += 0.1 * SPLIT[0]["a"]
        ratios.append(rig.run().over_least_squares(20))
        assert set(rig.results[-1].faults[0].suspects) == set(rig.tags)
        assert (np.abs(rig.values - rig.truth) < 1.96 * rig.sigmas)[20:].all()
    assert np.mean(ratios) < 1.15


def test_a_small_stream_is_not_spoilt_by_a_bias_that_is_far_likelier_on_the_large_one():
    rig = Rig(MAIN, np.ones(100))
    rig.readings[:, 0] *= 1.08
    assert rig.run().over_least_squares(20) < 1
    assert rig.results[-1].faults[0].suspects == ["f0", "s0"]


@pytest.mark.parametrize("scan", range(4, 9))
def test_one_reading_of_zero_does_not_draw_the_blame_for_another_meters_bias(scan):
    flows = {"feed": 100.0, "drain": 1.0, "rest": 99.0}
    rig = Rig((flows, {"drum": ("feed", "drain rest")}), np.ones(40))
    rig.readings[:, 0] += 8
    rig.readings[scan, 1] = 0.0
    assert rig.run().values[-1, 1] == pytest.approx(1, abs=0.1)
    assert rig.results[-1].faults[0].suspects[0] != "drain"


def test_a_flow_that_switches_at_every_scan_is_learned_to_be_no_spike():
    rig = Rig(SPLIT, 1 + 0.1 * (np.arange(400) % 2) * (np.arange(400) > 100))
    rig.readings[:100] *= 1 + 10 * rig.noise(0.01)[:100] * (rig.rng.random((100, 3)) < 0.1)
    assert rig.run().over_least_squares(300) < 1.1


@pytest.mark.parametrize("load", ["steps", "wanders"])
def test_a_slow_tag_that_a_wide_table_fills_in_counts_only_when_it_is_sampled(load):
    scans = np.arange(400)
    walk = np.exp(np.random.default_rng(1).normal(0, 0.01, 400).cumsum())
    rig = Rig(MAIN, 1 + 0.1 * (scans // 73 % 2) if load == "steps" else walk, gains=0.005)
    rig.readings[:, 1] = rig.readings[scans // 9 * 9, 1]
    rig.readings[:, 5] = rig.readings[np.ceil(scans // 3.5 * 3.5).astype(int), 5]
    assert rig.run().over_least_squares(60) < 1
    assert rig.in_fault() == 0


def test_a_slow_tag_that_is_filled_in_is_still_seen_to_freeze():
    rig = Rig(MAIN, np.ones(400))
    rig.readings[:, 1] = rig.readings[np.minimum(np.arange(400) // 5 * 5, 350), 1]
    faults = [[(f.kind, f.suspects) for f in result.faults] for result in rig.run().results]
    assert (faults[349], faults[-1]) == ([], [("frozen", ["f1"])])


def test_a_cycle_behind_a_deadband_is_not_taken_for_a_slow_tag():
    rig = Rig(MAIN, 1 + 0.1 * (np.arange(400) // 15 % 2), gains=0.005)
    rig.readings[:, 1:4] = rig.readings[np.arange(400) // 15 * 15, 1:4]
    assert rig.run().over_least_squares(100) < 1.05


@pytest.mark.parametrize("meter", range(3))
@pytest.mark.parametrize("factor", [3.6, 1000])
def test_a_meter_in_the_wrong_unit_is_no_leak(meter, factor):
    rig = Rig(SPLIT, np.ones(40))
    rig.readings[:, meter] *= factor
    assert rig.run().over_least_squares(10) < 1.5
    assert rig.results[-1].faults[0].kind == "bias"


def test_a_bias_that_comes_just_after_a_load_step_is_not_put_on_another_meter():
    ratios = []
    for delay in range(0, 18, 3):
        rig = Rig(SPLIT, 1 + 0.1 * (np.arange(360) // 130 % 2), delay, gains=0.01)
        rig.readings[260 + delay :, 0] *= 1.05
        ratios.append(rig.run().over_least_squares(260))
    assert np.sqrt(np.mean(np.square(ratios))) < 1.2
