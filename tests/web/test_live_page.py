"""The live page in Chromium, on results written by hand."""

import re
import time
from pathlib import Path

from msgspec.structs import replace
from playwright.sync_api import expect

from rdr_sim.benchmarks import find_plant
from rdr_stream.engine.result import (
    Fault,
    GlobalTest,
    KpiResult,
    NodeTotal,
    Outlier,
    SensorResult,
    StockTotal,
    Total,
    Totals,
)
from rdr_stream.plant.load import compile_plant
from rdr_stream.times import format_time
from tests.support.made_results import (
    MARKUP,
    board_of,
    header,
    made_result,
    pipeline,
    record,
    serving,
)

BALANCED = [100.0, 60.0, 40.0]


def now(plant, seq, *numbers, **fields):
    return made_result(plant, seq, *numbers, start=time.time(), **fields)


def keep_fresh(board):
    """On a busy machine a test may take longer than the page waits for a result."""
    for log in board.logs():
        log.recorded += 3600


def test_faults_are_told_in_words_and_markup_stays_text(page):
    plant = header(MARKUP, [MARKUP, "constructor", "__proto__"])
    board, since = board_of(plant), "2026-03-01T08:02:00Z"
    faults = [
        Fault("bias", [MARKUP], 16.42, since),
        Fault("leak", ["header"], 3.0, "2026-03-01T08:01:00Z", ["constructor"]),
    ]
    outliers = [Outlier("constructor", "", 90.0, 30.0)]
    test = GlobalTest(30.0, 1, 3.84, False)
    readings = [116.0, 90.0, None]
    record(
        board, now(plant, 0, readings, BALANCED, faults=faults, outliers=outliers, global_test=test)
    )
    keep_fresh(board)
    with serving(board, "s3cret") as server:
        page.goto(server.url.replace("//", "//operator:s3cret@"))
        expect(page.locator(".notice .sentence")).to_have_text(
            [
                f"{MARKUP} reads 16.4 t/h high since 2026-03-01 08:02:00",
                "Node header loses 3.00 t/h since 2026-03-01 08:01:00",
                "The readings disagree with the balances",
                "__proto__ is silent",
            ]
        )
        expect(page.locator("#notices")).to_contain_text("from a bias of constructor")
        expect(page.locator("#title")).to_have_text(MARKUP)
        expect(page.locator("#tiles")).to_contain_text("Disagree")
        expect(page.locator("#trend-value")).to_have_text("100.00 ± 0.98 t/h")
        expect(page.locator("#flowsheet .mark")).to_have_text(
            ["▲ Leak", "▲ Bias", re.compile("Suspect|Silent"), re.compile("Suspect|Silent")]
        )
        page.locator("#flowsheet [data-choice=F2]").press("Enter")
        expect(page.locator("#trend .legend")).to_contain_text("Outlier90")
        assert page.locator("img").count() == 0
        page.goto("about:blank")


def test_a_large_table_is_paged_searched_and_sorted(page):
    plant = pipeline(300)
    board = board_of(plant)
    record(board, now(plant, 0, [float(n) for n in range(601)]))
    with serving(board) as server:
        page.goto(server.url)
        names = page.locator("#sensors tbody th")
        expect(names).to_have_count(100)
        page.get_by_role("button", name="Next").click()
        expect(names.first).to_have_text("M100")
        page.get_by_role("button", name="Measured").click()
        expect(names.first).to_have_text("O299")
        page.get_by_label("Search sensors").fill("m25")
        expect(names).to_have_text([*(f"M{n}" for n in range(259, 249, -1)), "M25"])
        names.first.click()
        expect(page.locator("#trend-title")).to_have_text("Trend of M259")
        expect(page.locator("#flowsheet [aria-current] .name")).to_have_text("M259")
        expect(page.locator("#flowsheet header")).to_contain_text("of 300 nodes")
        page.goto("about:blank")


def test_the_plant_in_most_trouble_comes_first_and_each_state_has_words(page):
    names = ["well", "waiting", "drifting", "unsolved", "silent"]
    well, _, drifting, unsolved, silent = plants = [header(name) for name in names]
    board, nothing = board_of(*plants), [None] * 3
    record(board, now(well, 0))
    record(board, now(drifting, 0, faults=[Fault("drift", ["FI-1"], None, format_time(0))]))
    record(board, now(unsolved, 0, None, nothing, status="failed", reason="no way"))
    record(board, now(silent, 0, nothing, nothing, status="stale"))
    keep_fresh(board)
    with serving(board) as server:
        page.goto(server.url)
        expect(page.locator("#plant-list button")).to_have_text(
            [
                "unsolved■No solution",
                "silent■No data",
                "drifting▲1 fault",
                "waiting○Waiting for data",
                "well✓Healthy",
            ]
        )
        expect(page.locator("#notices")).to_contain_text("no way")
        for name, words in [
            ("silent", "Every sensor is silent"),
            ("drifting", "FI-1 has drifted since"),
            ("waiting", "No scan has closed yet"),
            ("well", "No fault, and every sensor is reporting"),
        ]:
            page.locator(f"[data-plant={name}]").click()
            expect(page.get_by_text(words)).to_be_visible()
        page.goto("about:blank")


def test_a_tank_s_leak_is_marked_on_its_equation(page):
    sensors = {name: {"sigma": 1} for name in "Vab"}
    plant = compile_plant(
        {"name": "p", "sensors": sensors, "equations": {"tank": "der(V) = a - b"}}
    )
    board = board_of(plant)
    record(board, now(plant, 0, faults=[Fault("leak", ["tank"], 2.0, format_time(0))]))
    with serving(board) as server:
        page.goto(server.url)
        expect(page.locator("#notices button")).to_contain_text("Balance tank loses 2.00 since")
        expect(page.locator("#flowsheet .node .mark")).to_have_text("▲ Leak")
        page.goto("about:blank")


def test_a_fault_outlives_a_reload_that_removed_its_cause(page):
    plant = header()
    board = board_of(plant)
    faults = [Fault(kind, ["gone"], 2.0, format_time(0)) for kind in ("leak", "bias")]
    record(board, now(plant, 0, faults=faults))
    with serving(board) as server:
        page.goto(server.url)
        expect(page.locator("#flowsheet .stream")).to_have_count(3)
        expect(page.locator("#notices")).to_contain_text("Balance gone loses 2.00 since")
        page.goto("about:blank")


def test_the_page_says_when_its_data_are_old_and_when_the_daemon_is_gone(page, console_errors):
    plant = header()
    board = board_of(plant)
    record(board, now(plant, 0))
    board.find("header").recorded -= 600
    warning = page.get_by_role("alert")
    with serving(board) as server:
        page.goto(server.url)
        expect(warning).to_contain_text("Old data: no new result for")
        record(board, now(plant, 1))
        keep_fresh(board)
        expect(page.get_by_role("status")).to_contain_text("Healthy")
        expect(warning).to_be_empty()
        assert console_errors == []
    expect(warning).to_contain_text("No contact with the daemon")
    page.goto("about:blank")
    assert all("Failed to load resource" in error for error in console_errors)
    console_errors.clear()


def test_a_trend_zooms_by_pointer_and_by_keys_and_keeps_its_zoom(page):
    plant, start = header(), time.time() - 100
    board = board_of(plant)
    for n in range(101):
        record(board, made_result(plant, n, [float(n)] * 3, [float(n)] * 3, start))
    with serving(board) as server:
        page.goto(server.url)
        plot, legend = page.locator("#trend .plot"), page.locator("#trend .legend")
        line = plot.locator(".reconciled")

        def points():
            return line.get_attribute("d").count("L") + 1

        assert points() == 101
        box = line.bounding_box()
        page.mouse.move(box["x"] + 0.2 * box["width"], box["y"] + 50)
        page.mouse.down()
        page.mouse.move(box["x"] + 0.4 * box["width"], box["y"] + 50)
        page.mouse.up()
        assert 20 <= points() <= 22
        page.mouse.move(0, 0)
        page.locator("#sensors tr[data-choice=F2]").click()
        expect(page.locator("#trend-title")).to_have_text("Trend of F2")
        expect(legend).to_contain_text("Reconciled40.")
        plot.press("ArrowRight")
        expect(legend).to_contain_text("Reconciled41.")
        plot.press("+")
        assert 10 <= points() <= 12
        legend.get_by_role("button", name="Show all").click()
        assert points() == 101
        page.goto("about:blank")


def test_descriptions_offsets_kpis_tanks_and_totals_are_shown(page):
    plant = find_plant(Path(__file__).parents[2] / "examples" / "tank-farm.toml")
    board, made = board_of(plant), now(plant, 0)
    sensors = made.sensors | {
        "FQ-1": SensorResult(1.0, 1.0, "ok", 0.52, 0.1, 2.46),
        "FI-4B": SensorResult(0.3, None, "off"),
    }
    day = Totals(
        period="day",
        start="2026-03-01T05:00:00Z",
        end="2026-03-02T05:00:00Z",
        coverage=0.98,
        variables={"receipt": Total(1440.21, 3.1, "m3", 0.98)},
        kpis={},
        stocks={"V1": StockTotal(1800.0, 1812.5, 0.5, "m3")},
        nodes={"storage": NodeTotal("m3", 1440.21, 1418.11, 12.5, 9.6, 9.9, 2.0)},
    )
    kpis = {"inventory": KpiResult(2178.0, 0.4, {"LI-1": 0.94, "LI-2": 0.06})}
    record(board, replace(made, sensors=sensors, kpis=kpis, totals=[day]))
    record(board, replace(now(plant, 1), sensors=sensors, kpis=kpis))
    keep_fresh(board)
    with serving(board) as server:
        page.goto(server.url)
        first = page.locator("#sensors tbody tr").first
        for words in ("FQ-1From the pipeline", "σ ×2.5", "+0.52 ± 0.20"):
            expect(first).to_contain_text(words)
        expect(page.locator("#sensors tbody tr", has_text="FI-4B")).to_contain_text("Off")
        expect(page.locator("#notices")).to_contain_text("Sigma too small: FQ-1 ×2.5")
        card = page.locator("[data-kpi=inventory]")
        expect(card).to_have_text("inventory2178.00 ± 0.78 m3LI-194%LI-26%")
        card.click()
        expect(page.locator("#trend-title")).to_have_text("Trend of inventory")
        expect(page.locator("#trend .legend")).to_contain_text("Reconciled2178.0")
        expect(page.locator("#totals tbody tr")).to_have_text(
            [
                "storagem31440.21418.1+12.59.6+9.9 ± 3.9",
                "receiptFrom the pipelinem31440.26.198.0%",
                "V1Stock in the storage tankm31800.00 → 1812.500.98\N{EN DASH}",
            ]
        )
        page.locator("#flowsheet .node", has_text="storage").click()
        expect(page.locator("#trend-title")).to_contain_text("Trend of V1")
        page.set_viewport_size({"width": 360, "height": 700})
        expect(page.locator("html")).to_have_js_property("scrollWidth", 360)
        page.goto("about:blank")
