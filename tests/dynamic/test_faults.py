"""Lasting faults in dynamic plants: named, sized, corrected and cleared, and not made up."""

import numpy as np
import pytest

from tests.support.dynamic_plants import (
    DRAINED,
    GRAVITY,
    HEADER,
    HEATER,
    TANK,
    WARMED,
    fill_and_drain,
    frozen,
    offset,
    sensors,
    silent,
    still,
    train,
    waves,
)


def only_fault(result):
    (fault,) = result.faults
    return fault


@pytest.mark.parametrize("rig", [TANK, TANK.but(inputs=waves), TANK.but(inputs=waves, held=False)])
def test_a_tank_that_fills_and_drains_raises_no_fault(rig):
    assert not rig.run(260).faulty()


def test_a_slow_flow_that_a_wide_table_fills_in_does_not_mislead_the_stock():
    rig, last = TANK.but(inputs=waves), {}

    def filled_in(scan, tag, value):
        if tag != "Fin" or scan % 6 == 0:
            last[tag] = value
        return last[tag]

    run = rig.run(300, spoil=filled_in)
    assert not [scan for scan in run.faulty() if scan > 100]
    assert run.rms("V", 100) < 0.5
    assert np.abs(run.errors("Fin")).max() < 3  # It changes by less between two samples.
    assert np.mean((np.abs(run.errors("Fin")) < 1.96 * run.sigmas("Fin"))[100:]) > 0.9


def test_a_tenth_of_outliers_raises_no_fault():
    rng = np.random.default_rng(3)
    sigma = {"V": 0.5, "Fin": 0.2, "Fout": 0.2}
    run = TANK.run(
        300, spoil=lambda _, tag, y: y + (rng.random() < 0.1) * rng.normal(0, 10 * sigma[tag])
    )
    assert not run.faulty()
    assert np.median(np.abs(run.errors("Fout"))) < 0.06


def test_a_biased_outflow_meter_is_named_sized_corrected_and_cleared():
    run = TANK.run(210, spoil=offset("Fout", 0.8, 80, 160))
    faulty = run.faulty()
    assert 80 < faulty[0] <= 100 and 160 <= faulty[-1] <= 190
    assert faulty == list(range(faulty[0], faulty[-1] + 1))
    fault = only_fault(run.results[150])
    # One balance cannot clear the other meter or a leak, but only this meter's reading stepped.
    assert (fault.kind, fault.suspects[:2], fault.alternatives) == (
        "bias",
        ["Fout", "Fin"],
        ["tank"],
    )
    assert fault.size == pytest.approx(0.8, rel=0.15)
    assert fault.since == run.results[80].time
    assert run.rms("Fout", 110, 160) < 0.12
    assert run.results[150].status == "degraded"


def test_where_nothing_tells_the_meters_apart_the_intervals_say_so():
    run = TANK.run(55, spoil=offset("Fout", 1.0, 0))
    assert set(only_fault(run.results[-1]).suspects) >= {"Fin", "Fout"}
    assert min(run.coverage("Fin", 25), run.coverage("Fout", 25)) > 0.9


def test_a_large_tank_shows_a_bias_as_its_level_runs_off():
    run = TANK.but(sensors=sensors(V=20, Fin=0.2, Fout=0.2)).run(200, spoil=offset("Fout", 1.0, 90))
    assert 110 < run.faulty()[0] < 170
    assert abs(only_fault(run.results[-1]).size) == pytest.approx(1.0, rel=0.25)


def test_an_offset_within_the_meters_error_is_no_fault():
    assert not TANK.run(300, spoil=offset("Fout", 0.15, 20)).faulty()


def test_errors_of_a_sigma_that_were_always_there_are_no_fault_though_they_add_up():
    errors = {"V": 0.0, "Fin": 0.2, "Fout": -0.2}
    assert not TANK.run(150, spoil=lambda _, tag, y: y + errors[tag]).faulty()
    assert TANK.run(150, spoil=offset("Fout", -0.45, 80)).faulty()


@pytest.mark.parametrize(
    ("rig", "tag", "size"),
    [
        (TANK, "V", 5.0),
        (TANK, "Fout", -9999.0),
        (train(3), "F1", 0.8),
        (HEADER, "Fin", -0.8),
        (GRAVITY, "Fout", 0.3),
        (HEATER, "T", 0.6),
    ],
)
def test_a_bias_that_the_balances_can_place_has_one_suspect(rig, tag, size):
    run = rig.run(115, spoil=offset(tag, size, 40, 85))
    fault = only_fault(run.results[80])
    assert (fault.kind, fault.suspects) == ("bias", [tag])
    assert fault.size == pytest.approx(size, rel=0.2)
    assert run.faulty()[0] > 40 and not run.results[-1].faults
    sensor = rig.table["sensors"][tag]["sigma"]
    # Later samples say nothing more of a level's bias, so its first error stays.
    assert run.rms(tag, 65, 85) < (2 if tag == "V" else 1.5) * sensor


def test_a_constant_at_its_bound_does_not_explain_a_bias_away():
    run = DRAINED.run(70, spoil=offset("Fin", 1.2, 30))
    assert only_fault(run.results[-1]).suspects[0] == "Fin"
    assert run.rms("Fin", 55) < 0.3


def test_outliers_do_not_hide_a_meters_own_step():
    bias, spikes = offset("Fout", 1.2, 40), {37: 4.0, 42: -4.0}
    run = TANK.but(inputs=still).run(
        65, spoil=lambda k, tag, y: bias(k, tag, y) + (tag == "Fout") * spikes.get(k, 0.0)
    )
    assert only_fault(run.results[-1]).suspects[0] == "Fout"


def test_a_readings_own_steps_begin_and_end_a_fault_on_a_slow_balance():
    run = WARMED.run(182, 48, offset("F", 0.6, 80, 170))
    assert {(f.kind, f.suspects[0]) for r in run.results for f in r.faults} == {("bias", "F")}
    assert not run.results[-1].faults
    assert run.rms("Q", 100) < 16


def test_a_moving_reading_is_not_taken_to_have_stepped():
    rig = WARMED.but(inputs=lambda time: {"F": 5 + np.sin(time / 50), "Tin": 20.0, "Q": 418.0})
    run = rig.run(115, 65, offset("Tin", 1.2, 80))
    assert only_fault(run.results[-1]).suspects[0] == "Tin"


def test_the_repair_of_a_lesser_suspect_ends_the_fault_and_starts_no_other():
    run = WARMED.run(130, spoil=offset("T", 0.0, 20, 110, slope=0.03))
    assert "T" in only_fault(run.results[105]).suspects
    assert not run.results[-1].faults
    assert run.rms("T", 122) < 0.2


def test_intervals_widen_while_a_fault_is_only_suspected():
    run = TANK.but(inputs=still).run(55, spoil=offset("Fout", 1.2, 35))
    waiting = slice(39, run.faulty()[0])  # From its fifth sample.
    assert waiting.stop - waiting.start >= 3
    assert (np.abs(run.errors("Fout")) < 2.5 * run.sigmas("Fout"))[waiting].all()


def test_a_level_that_jumps_may_have_been_recalibrated():
    run = TANK.run(60, spoil=offset("V", 6.0, 0, 40))
    assert only_fault(run.results[-1]).suspects == ["V"]
    assert run.coverage("V", 52) == 1


def test_two_faults_at_once():
    first, second = offset("F1", 1.0, 30), offset("F3", -1.2, 35)
    run = train(4).run(90, spoil=lambda k, tag, y: second(k, tag, first(k, tag, y)))
    sizes = {fault.suspects[0]: fault.size for fault in run.results[-1].faults}
    assert sizes == pytest.approx({"F1": 1.0, "F3": -1.2}, rel=0.2)


def test_a_drift_is_called_one_and_followed():
    run = train(2).run(150, spoil=offset("F1", 0.0, 40, slope=0.02))
    assert run.faulty()[0] <= 100
    fault = only_fault(run.results[-1])
    assert (fault.kind, fault.suspects) == ("drift", ["F1"])
    assert fault.size == pytest.approx(0.02 * 107, rel=0.15)
    assert run.rms("F1", 120) < 0.2


def test_a_loss_that_no_meter_stepped_for_is_a_leak():
    run = TANK.but(inputs=lambda time: fill_and_drain(time) | {"leak": 1.5 * (time >= 80)}).run(115)
    fault = only_fault(run.results[-1])
    assert (fault.kind, fault.suspects) == ("leak", ["tank"])
    assert {"Fin", "Fout"} <= set(fault.alternatives)
    assert fault.size == pytest.approx(1.5, rel=0.15)


@pytest.mark.parametrize("tag", ["V", "Fin"])
def test_a_frozen_sensor_is_left_out_until_it_thaws(tag):
    run = TANK.run(125, spoil=frozen(tag, 35, 100))
    assert {(fault.kind, *fault.suspects) for r in run.results for fault in r.faults} == {
        ("frozen", tag)
    }
    assert run.faulty()[0] <= 50 and run.faulty()[-1] <= 102
    assert (np.abs(run.errors(tag)) < 4 * run.sigmas(tag))[70:120].all()


def test_a_step_that_a_silent_meter_missed_is_no_fault():
    assert not TANK.run(130, spoil=silent("Fin", 40, 100)).faulty()


def test_a_balance_that_repeats_the_others_hides_no_leak():
    tanks, site = train(2), {"site": "der(V0 + V1) = F0 - F2"}

    def physics(V0, V1, F0, F1, F2, leak):
        return [F0 - F1 - leak, F1 - F2], {}

    run = tanks.but(
        equations=tanks.table["equations"] | site,
        physics=physics,
        inputs=lambda time: tanks.inputs(time) | {"leak": 1.5 * (time >= 30)},
    ).run(55)
    fault = only_fault(run.results[-1])
    assert (fault.suspects, fault.size) == (["tank0"], pytest.approx(1.5, rel=0.2))
