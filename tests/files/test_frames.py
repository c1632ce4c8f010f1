"""`rdr_stream.reconcile`: frames of any library, shape and order give what `push` gives."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import rdr_stream
from rdr_stream import InputError, Reading, Reconciler
from rdr_stream.errors import UnusedReadingsWarning
from rdr_stream.plant.load import compile_plant

pytestmark = pytest.mark.filterwarnings("error::rdr_stream.errors.UnusedReadingsWarning")

TABLE = {
    "name": "line",
    "sensors": {tag: {"sigma": 1} for tag in "ABC"},
    "nodes": {"first": {"in": ["A"], "out": ["B"]}, "second": {"in": ["B"], "out": ["C"]}},
    "kpis": {"twice": {"equation": "2 * A"}},
}
PLANT = compile_plant(TABLE)
TIMES = pd.date_range("2026-03-14 13:00", periods=120, freq="min", tz="UTC", name="time")
VALUES = 100 + np.random.default_rng(1).standard_normal((120, 3))
VALUES[20, 0] += 30
VALUES[60:, 1] += 8
VALUES[30, 2] = np.nan
WIDE = pd.DataFrame(VALUES, TIMES, list("ABC"))
LONG = WIDE.reset_index().melt("time")


@pytest.fixture(scope="module")
def pushed():
    reconciler = Reconciler(PLANT)
    cells = WIDE.stack().dropna().items()
    readings = (Reading(tag, time.timestamp(), value) for (time, tag), value in cells)
    return [*(result for each in readings for result in reconciler.push(each)), *reconciler.flush()]


FRAMES = {
    "wide": WIDE,
    "wide, shuffled": WIDE.sample(frac=1, random_state=1),
    "wide, a column of times": WIDE.reset_index().sample(frac=1, random_state=1),
    "wide, times as text": WIDE.set_axis(TIMES.strftime("%d.%m.%Y %H:%M").rename(None)),
    "wide, objects": WIDE.astype(object),
    "melted": LONG,
    "melted, categories": LONG.astype({"variable": "category", "value": "Float64"}),
    "stacked": WIDE.stack(),
    "pivoted": LONG.pivot(index="time", columns="variable"),
    "polars": pl.from_pandas(WIDE.reset_index(), nan_to_null=False),
    "polars, long and lazy": pl.from_pandas(LONG).reverse().lazy(),
    "arrow": pa.table(WIDE.reset_index()),
    "arrow, long in chunks": pa.Table.from_batches(pa.table(LONG).to_batches(7)),
}


@pytest.mark.parametrize("name", FRAMES)
def test_any_frame_gives_the_results_of_push(pushed, name):
    tables = rdr_stream.reconcile(PLANT, FRAMES[name])
    kind = {"pol": pl.DataFrame, "arr": pa.Table}.get(name[:3], pd.DataFrame)
    assert {type(getattr(tables, t)) for t in ("values", "states", "outliers", "faults")} == {kind}
    for tag in "ABC":
        for table, expected in (
            (tables.values, [result.variables[tag].value for result in pushed]),
            (tables.sigmas, [result.variables[tag].sigma for result in pushed]),
            (tables.states, [result.sensors[tag].state for result in pushed]),
        ):
            assert pa.table(table)[tag].to_pylist() == expected


def test_the_tables_hold_what_the_results_hold(pushed):
    tables = rdr_stream.reconcile(PLANT, WIDE)
    assert tables.kpis["twice"].to_numpy() == pytest.approx(2 * tables.values["A"].to_numpy())
    assert list(tables.kpi_sigmas["twice"]) == [result.kpis["twice"].sigma for result in pushed]
    assert list(tables.scans["status"]) == [result.status for result in pushed]
    outliers = [
        (pd.Timestamp(o.time), o.tag, o.value, o.residual) for r in pushed for o in r.outliers
    ]
    assert list(tables.outliers.itertuples(index=False)) == outliers
    assert (TIMES[20], "A") in [outlier[:2] for outlier in outliers]
    (fault,) = tables.faults.itertuples()
    assert (fault.kind, list(fault.suspects), fault.until) == ("bias", ["B"], pd.NaT)
    assert fault.size == pytest.approx(8, abs=1) and TIMES[55] < fault.since < TIMES[70]
    assert list(tables.sensors["tag"]) == list("ABC")


@pytest.mark.parametrize(
    ("index", "zone"),
    [
        (TIMES.tz_convert("Asia/Tokyo").as_unit("s"), None),
        (TIMES.tz_localize(None).as_unit("ns"), None),
        (TIMES.tz_localize(None), "America/Chicago"),
        (TIMES.tz_localize(None), "+01:00"),
    ],
)
def test_the_results_line_up_with_the_readings(index, zone):
    values = rdr_stream.reconcile(PLANT, WIDE.set_axis(index), timezone=zone).values
    assert values.index.dtype == index.dtype and list(values.index) == list(index)


@pytest.mark.parametrize(
    "frame", [WIDE.reset_index(drop=True), pl.from_pandas(WIDE), WIDE.set_axis(TIMES - TIMES[0])]
)
def test_rows_without_dates_are_scans(frame):
    assert len(rdr_stream.reconcile(PLANT, frame).values) == len(WIDE)


def test_unused_readings_are_counted_by_cause():
    frame = pd.concat([LONG, LONG[:5], LONG[:7].assign(variable="Z")]).astype({"value": object})
    frame.iloc[10:13, 2] = "I/O Timeout"
    with pytest.warns(UnusedReadingsWarning, match="15 of the readings") as caught:
        rdr_stream.reconcile(PLANT, frame)
    (warning,) = caught
    assert warning.filename == __file__
    for cause in ("does not have (7)", "same time (5)", "uncertain quality (3)"):
        assert cause in str(warning.message)


def test_a_misspelt_column_is_warned_of():
    with pytest.warns(UnusedReadingsWarning, match=r'(?s)\(119\): "CC".*no good reading of "C"'):
        rdr_stream.reconcile(PLANT, WIDE.rename(columns={"C": "CC"}))


def test_a_path_gives_the_frames_that_are_asked_for(tmp_path):
    WIDE.to_csv(path := tmp_path / "data.csv")
    expected = rdr_stream.reconcile(PLANT, WIDE).values
    pd.testing.assert_frame_equal(rdr_stream.reconcile(PLANT, path).values, expected)
    values = rdr_stream.reconcile(PLANT, str(path), frames="polars").values
    assert values.columns == ["time", *"ABC"] and values["A"].to_list() == list(expected["A"])


def test_several_frames_give_each_its_own_tables():
    frames = [WIDE, pl.from_pandas(LONG[LONG.time < TIMES[50]])]
    first, second = rdr_stream.reconcile(PLANT, frames, workers=2)
    pd.testing.assert_frame_equal(first.values, rdr_stream.reconcile(PLANT, WIDE).values, rtol=1e-9)
    assert second.values["A"].to_numpy() == pytest.approx(first.values["A"][:50], rel=1e-9)


def test_a_notebook_shows_tables_in_which_names_stay_text():
    tags = ["<b>", "time", "C"]
    nodes = {"tee": {"in": tags[:1], "out": tags[1:]}}
    plant = compile_plant(
        {"name": "x", "sensors": {tag: {"sigma": 1} for tag in tags}, "nodes": nodes}
    )
    frame = pl.DataFrame({"stamp": TIMES, "<b>": 100.0, "time": 60.0, "C": 40.0})
    page = rdr_stream.reconcile(plant, frame)._repr_html_()
    assert "<th>&lt;b&gt;</th>" in page and "<b>" not in page and "<td>100</td>" in page


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((WIDE, PLANT), {}, "the plant comes first"),
        ((PLANT, VALUES), {}, "no table.*ndarray"),
        ((PLANT, WIDE[:0]), {}, "the frame: .*no readings"),
        ((PLANT, pd.DataFrame()), {}, "the frame: .*empty"),
        ((PLANT, WIDE.add_prefix("x")), {}, "no column matches"),
        (([PLANT] * 2, [WIDE] * 3), {}, "2 plants and 3 tables"),
        ((PLANT, WIDE), {"timezone": "Mars"}, 'timezone=: "Mars" is not known'),
        ((PLANT, WIDE), {"decimal": ","}, "decimal: must be one of point, comma"),
        ((PLANT, WIDE[:1].set_axis(["01/03/2026 08:00"])), {}, 'Add time_format="day-first"'),
    ],
)
def test_a_mistake_names_its_cause(arguments, options, message):
    with pytest.raises(InputError, match=message):
        rdr_stream.reconcile(*arguments, **options)


@pytest.mark.parametrize("block", [4, 1000])
def test_a_signal_and_an_assay_count_for_their_own_row(monkeypatch, block):
    monkeypatch.setattr("rdr_stream.formats.files.ordering.BLOCK", block)
    plant = compile_plant(
        {
            "name": "pump",
            "signals": {"pump": {}},
            "variables": {"B": {"zero_when": "not pump"}},
            "sensors": {"A": {"sigma": 1}, "B": {"sigma": 1}, "L": {"sigma": 1, "lab": True}},
            "nodes": {"pipe": {"in": ["A"], "out": ["B"]}},
        }
    )
    flow = [50.0] * 5 + [2.0] * 3
    assay = [np.nan] * 3 + [7.0] + [np.nan] * 4
    frame = pd.DataFrame({"A": flow, "B": flow, "L": assay, "pump": np.array(flow) > 9}, TIMES[:8])
    tables = rdr_stream.reconcile(plant, frame)
    assert list(tables.states["B"] == "off") == [False] * 5 + [True] * 3
    assert tables.values["L"].first_valid_index() == TIMES[3]
