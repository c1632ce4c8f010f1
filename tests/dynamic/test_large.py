"""Plants that are cut into parts."""

import numpy as np
import pytest

from rdr_stream import Reconciler
from rdr_stream.engine.dynamic import estimator
from rdr_stream.engine.surveys.typical import survey
from rdr_stream.estimation.dynamic.parts import cut
from tests.support.dynamic_plants import farm, offset, train
from tests.support.streams import push_all


def test_the_parts_of_a_long_train_stay_small_and_publish_each_variable_once():
    plant = train(200).plant()
    parts, shared = cut(plant, estimator.WHOLE_FILTER)
    assert not shared and max(len(part.variables) for part in parts) <= 40
    assert sorted(np.concatenate([part.variables[part.owns] for part in parts])) == [*range(401)]
    assert sorted(np.concatenate([part.causes[part.blames] for part in parts])) == [*range(601)]


@pytest.mark.parametrize("diagnosis", [True, False])
def test_the_parts_agree_with_the_whole(diagnosis, monkeypatch):
    rig = train(20).but(diagnosis={"enabled": diagnosis}, estimator={"horizon": 4, "method": "ls"})
    whole = rig.run(12)
    monkeypatch.setattr(estimator, "WHOLE_FILTER", 0)
    monkeypatch.setattr(estimator, "WHOLE_WINDOW", 0)
    parted = rig.run(12)
    for name in whole.truths[0]:
        assert (np.abs(parted.errors(name) - whole.errors(name)) < 0.1 * whole.sigmas(name)).all()
        assert np.median(parted.sigmas(name) / whole.sigmas(name)) == pytest.approx(1, abs=0.02)
    assert not np.array_equal(parted.errors("F10"), whole.errors("F10"))


def test_a_fault_in_an_overlap_is_named_once_and_outlasts_a_restore():
    rig = train(34)
    part = cut(rig.plant(), estimator.WHOLE_FILTER)[0][0]
    tag = next(part.plant.sensors[i].tag for i in np.flatnonzero(~part.blames))
    readings, _ = rig.readings(32, spoil=offset(tag, 1.2, 15))
    first, second, split = Reconciler(rig.plant()), Reconciler(rig.plant()), len(readings) - 300
    for reading in readings[:split]:
        first.push(reading)
    second.restore(first.snapshot())
    results = push_all(first, readings[split:])
    assert push_all(second, readings[split:]) == results
    assert [(fault.kind, fault.suspects) for fault in results[-1].faults] == [("bias", [tag])]


@pytest.mark.parametrize("tanks", [24, 50])
def test_a_header_that_feeds_every_tank_closes(tanks):
    rig = farm(tanks)
    run = rig.run(6)
    values = {name: each.value for name, each in run.results[-1].variables.items()}
    assert values["feed"] == pytest.approx(sum(values[f"in{i}"] for i in range(tanks)), rel=1e-9)
    assert abs(run.errors("feed")[-1]) < 3 * run.sigmas("feed")[-1] < 3 * 0.2 * tanks**0.5
    assert np.mean([run.coverage(f"V{i}") for i in range(tanks)]) > 0.9


def test_check_surveys_a_plant_in_parts():
    found = survey(train(34).plant())
    assert not found.classes.any() and found.failure is None
    inner = found.smallest_bias[8:27]
    assert inner == pytest.approx(inner[0], rel=0.1)
