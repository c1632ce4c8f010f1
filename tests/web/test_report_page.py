"""The report in Chromium."""

import json

import pytest
from playwright.sync_api import expect
from typer.testing import CliRunner

from rdr_sim.benchmarks import find_plant, plant_path
from rdr_sim.cli import app as simulator
from rdr_sim.simulation import simulate
from rdr_stream.cli import app
from rdr_stream.web.report import Report
from tests.support.made_results import MARKUP, as_block, header, made_result, smn_with_markup


def test_reconcile_writes_one_file_that_names_the_biased_sensor_as_text(page, tmp_path):
    plant, data, report = smn_with_markup(tmp_path), tmp_path / "in.jsonl", tmp_path / "out.html"
    bias = {"kind": "bias", "sensor": MARKUP, "size": 25.0, "start": 40}
    with data.open("w") as file:
        for readings, _ in simulate(find_plant(plant), {"scans": 120, "faults": [bias]}):
            print(
                json.dumps([{"tag": r.tag, "time": r.time, "value": r.value} for r in readings]),
                file=file,
            )
    done = CliRunner().invoke(app, ["reconcile", str(plant), str(data), "--report", str(report)])
    assert done.exit_code == 0, done.output

    requests = []
    page.on("request", lambda request: requests.append(request.url))
    page.goto(report.as_uri())

    first = page.locator("#suspects tbody tr").first
    expect(first.locator("th")).to_have_text(MARKUP)
    expect(first).to_contain_text("Bias")
    told = page.locator("#faults tbody th", has_text=MARKUP).inner_text()
    assert float(told.removeprefix(f"{MARKUP} reads ").split()[0]) == pytest.approx(25, abs=2)
    expect(page.locator("#timeline .span").first).to_contain_text(f"{MARKUP}: Bias")
    expect(page.locator("#trend-title")).to_have_text("Trend of F8")
    expect(page.locator("#balances tbody td:last-child")).to_have_text(["0"] * 11)
    page.locator("#flowsheet [data-choice=F3]").click()
    expect(page.locator("#trend-title")).to_have_text("Trend of F3")
    assert page.locator("img").count() == 0
    assert requests == [report.as_uri()]

    page.set_viewport_size({"width": 360, "height": 700})
    assert page.evaluate("document.documentElement.scrollWidth") == 360


@pytest.mark.parametrize(
    ("scans", "words"),
    [(0, "The data held no scan"), (1, "Each point is one scan"), (700, "spans 2 scans")],
)
def test_a_run_of_any_length_has_a_report(page, tmp_path, scans, words):
    plant = header(MARKUP)
    report, path = Report(plant), tmp_path / "out.html"
    report.record(as_block(plant, (made_result(plant, seq) for seq in range(scans))))
    path.write_text(report.html(), encoding="utf-8")
    page.goto(path.as_uri())
    expect(page.get_by_text(words).first).to_be_visible()
    expect(page.locator("h1")).to_have_text(MARKUP)


def test_the_report_has_the_kpis_the_sheets_and_the_audit(page, tmp_path):
    plant, data, report = (tmp_path / name for name in ("site.toml", "in.csv", "out.html"))
    plant.write_text(plant_path("site").read_text() + '[periods]\nminute = { every = "1m" }\n')
    CliRunner().invoke(simulator, ["replay", str(plant), "--to", str(data), "--scans", "130"])
    arguments = [plant, data, "-o", tmp_path / "audit.json", "--report", report]
    CliRunner().invoke(app, ["audit", *map(str, arguments)], catch_exceptions=False)
    audit = json.loads((tmp_path / "audit.json").read_text())
    page.goto(report.as_uri())

    raised = page.locator("[data-kpi=raised] .figure").inner_text()
    assert float(raised.split()[0]) == pytest.approx(200, abs=1)
    page.locator("[data-kpi=power]").click()
    expect(page.locator("#kpi-title")).to_have_text("Trend of power, in MW")
    page.get_by_label("Period").select_option("minute: 2025-01-01 00:00 to 2025-01-01 00:01")
    total = page.locator("#totals tr[data-choice=turbine] b").last.inner_text()
    assert float(total) == pytest.approx(150 / 60, rel=0.01)

    expect(page.locator("#audit-tiles")).to_contain_text(f"{audit['error_ratio']:.2f}times")
    page.locator("#meters tr[data-choice=FI-201]").click()
    expect(page.locator("#meter-title")).to_have_text("FI-201Turbine inlet")
    for plot in ("time", "load", "trial"):
        assert page.locator(f"#meter-{plot} .plot .samples").get_attribute("d").count("M") > 100
    page.set_viewport_size({"width": 360, "height": 700})
    expect(page.locator("html")).to_have_js_property("scrollWidth", 360)
