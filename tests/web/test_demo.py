"""`rdr-sim demo`, from the simulator through the daemon's loop to the terminal and the page."""

import re
import socket
import subprocess
import threading
from collections import defaultdict
from pathlib import Path

import pytest
from playwright.sync_api import expect
from typer.testing import CliRunner

from rdr_sim.benchmarks import find_plant
from rdr_sim.cli import app
from rdr_stream.daemon.settings import HttpSettings
from tests.support.made_results import MARKUP, smn_with_markup
from tests.support.processes import PATIENCE, program, wait_until

EXAMPLES = {
    name: Path(__file__).parents[2] / "examples" / f"{name}.toml"
    for name in ("steam-cycle", "flotation", "tank-farm")
}


def demo(*arguments):
    done = CliRunner().invoke(app, ["demo", *map(str, arguments), "--seconds", "1"])
    assert done.exit_code == 0, done.exception
    return done.output


def test_the_running_demo_shows_its_bias_on_the_right_sensor(page, tmp_path):
    output = tmp_path / "output.txt"
    command = [program("rdr-sim"), "demo", smn_with_markup(tmp_path), "--keep-going"]
    with output.open("w") as file:
        process = subprocess.Popen(
            [*command, "--port", "0", "--seconds", "3"], stdout=file, stderr=file
        )

    def said(pattern):
        assert process.poll() is None, output.read_text()
        return re.search(pattern, output.read_text())

    try:
        url = wait_until(lambda: said(r"Live page +(http\S+/)\n"))[1]
        page.goto(url)
        assert wait_until(lambda: said(r"simulator +(.*) starts to read"))[1] == MARKUP
        dead = wait_until(lambda: said(r"simulator +(.*) stops reporting"))[1]
        wait_until(lambda: said("until you press Ctrl-C"))

        expect(page.locator(".notice button .sentence")).to_have_text(
            [
                re.compile(re.escape(MARKUP) + r" reads 2\d\.\d high since [-\d ]*\d\d:"),
                f"{dead} is silent",
            ]
        )
        expect(page.locator("#sensors tbody tr", has_text="Bias").locator("th .name")).to_have_text(
            [MARKUP]
        )
        expect(page.locator("#flowsheet .stream.fault .name")).to_have_text(["F8"])
        expect(page.locator("#trend .fault-label")).to_have_text("▲ Bias")
        page.locator("#sensors tr[data-choice=F3]").click()
        expect(page.locator("#trend-title")).to_have_text("Trend of F3")
        assert page.locator("#trend .plot .reconciled").get_attribute("d").count("L") > 100
        assert page.locator("img").count() == 0
        assert (
            'rdr_scans_total{plant="smn",status="degraded"}'
            in page.request.get(f"{url}metrics").text()
        )

        page.goto("about:blank")
        process.terminate()
        assert process.wait(PATIENCE) == 0
        assert "Traceback" not in output.read_text()
    finally:
        process.kill()
        process.wait()


def test_the_story_is_told_and_ends_by_itself_though_the_usual_port_is_taken(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as squatter:
        monkeypatch.setattr(HttpSettings.model_fields["port"], "default", squatter.getsockname()[1])
        output = demo()
    beats = ["is taken", "flagged;", "Followed", "Named .*: bias on FI-201", "stale", "2 of 2"]
    assert re.search(".*".join(beats), output, re.DOTALL), output
    raw, reconciled = map(float, re.findall(r"([\d.]+) sigma RMS", output))
    assert reconciled < raw / 2  # The standing errors, of 0.95 sigma, cannot be averaged away.
    assert "\x1b" not in output


@pytest.mark.parametrize("plant", ["pai-fisher", "hen", "cstr", *EXAMPLES])
def test_every_benchmark_and_example_has_a_story(plant):
    # Seed 0 gives the meter of the CSTR's feed a standing error of 2.5 sigma, which nothing shows.
    output = demo(EXAMPLES.get(plant, plant), "--port", 0, "--seed", int(plant == "cstr"))
    assert re.search("Followed.*Named.*Marked stale", output, re.DOTALL), output
    # Between two assays nothing checks the flotation circuit's meters.
    assert "flagged;" in output or plant == "flotation", output
    assert "no reconciled value" not in output
    raw, reconciled = map(float, re.findall(r"([\d.]+) sigma RMS", output))
    assert reconciled < raw
    # The flotation circuit's bias is believed until some assays have come.
    least = {"flotation": 80, "cstr": 90, "tank-farm": 90}.get(plant, 85)
    assert int(re.search(r"held the truth (\d+)%", output)[1]) >= least, output


def test_the_simulator_and_the_daemon_never_share_a_plant_s_buffers(monkeypatch):
    """A shared evaluation is overwritten only now and then, so watch the threads themselves."""
    balances = type(find_plant("pai-fisher").balances)
    evaluate, users, kept = balances.evaluate, defaultdict(set), {}

    def watched(self, x):
        residuals, entries = evaluate(self, x)
        users[id(residuals)].add(threading.get_ident())
        kept[id(residuals)] = residuals  # So that no later buffer gets the same id.
        return residuals, entries

    monkeypatch.setattr(balances, "evaluate", watched)
    demo("pai-fisher", "--port", 0)
    assert {len(threads) for threads in users.values()} == {1}
    assert len(set().union(*users.values())) == 2


@pytest.mark.parametrize("balance", ["a = b", "1e7 * der(a) = b"])
def test_a_plant_that_nothing_checks_is_told_so_though_it_runs_years_ahead(tmp_path, balance):
    path = tmp_path / "plant.toml"
    path.write_text(
        'name = "p"\nscan.period = "30d"\nvariables.b = {}\nsensors.a.sigma = 1\n'
        f'equations.tank = "{balance}"'
    )
    assert "No sensor is checked by another" in demo(path, "--port", 0)
