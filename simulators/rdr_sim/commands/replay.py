"""rdr-sim replay"""

import re
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rdr_sim.commands.options import Cap, PlantName, Rate, ScenarioName, Seed
from rdr_stream.commands.groups import with_groups
from rdr_stream.errors import InputError

if TYPE_CHECKING:
    from rdr_sim.scenario import Scenario
    from rdr_stream.plant.model import Plant

DEFAULT_SCANS = 1000
_READINGS_A_BLOCK = {"paced": 1, "bus": 4000, "file": 16_000}


@dataclass(frozen=True)
class Story:
    """The scenario, and what the command line changes in it."""

    scans: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=10**12,
            metavar="N",
            help=f"Unless the scenario says: {DEFAULT_SCANS} at full speed, and no end when paced.",
            show_default=False,
        ),
    ] = None
    scenario: ScenarioName = None
    k: Annotated[float | None, typer.Option(help="Outliers K times as wide as the noise.")] = None
    r: Annotated[float | None, typer.Option(help="Outliers of exactly R sigmas.")] = None
    rate: Rate = None
    cap: Cap = None
    bias: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TAG:SIGMAS@START[-END]", help="A bias, such as F8:4@100. May be repeated."
        ),
    ] = None


@dataclass(frozen=True)
class Pace:
    speed: Annotated[
        float | None, typer.Option(help="Pace at this multiple of real time. A bus gets 1.")
    ] = None
    fast: Annotated[bool, typer.Option("--fast", help="Full speed, as a file gets.")] = False
    start: Annotated[
        str | None,
        typer.Option(
            metavar="TIME",
            help="The first scan's time, or now. In real time it is now, and else 2025-01-01.",
        ),
    ] = None


@with_groups
def replay(
    plant_name: PlantName,
    to: Annotated[
        str,
        typer.Option(
            metavar="TARGET",
            help="FILE.jsonl, FILE.csv, - for standard output, kafka://HOST:PORT/TOPIC or "
            "mqtt://HOST:PORT/TOPIC.",
        ),
    ] = "-",
    seed: Seed = 0,
    sparkplug: Annotated[
        bool, typer.Option("--sparkplug", help="Sparkplug B on MQTT; TOPIC is GROUP[/NODE].")
    ] = False,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the truth, for `rdr-sim score`.")
    ] = None,
    *,
    told: Story,
    pace: Pace,
) -> None:
    """Send simulated readings to a file or a bus."""
    from rdr_sim.benchmarks import find_plant, plant_path, scenario_path
    from rdr_sim.process.start import note_on_invented
    from rdr_sim.replay import pacing, targets
    from rdr_sim.simulation import observe_blocks, scan_period, sent, true_states
    from rdr_sim.truth_file import encode_truth
    from rdr_stream.formats.files.output import refuse_overwriting

    speed = _speed(pace.speed, pace.fast, targets.is_bus(to))
    plant = find_plant(plant_name)
    story, scenario = _scenario(told, plant, endless=bool(speed)), told.scenario
    if truth:
        used = [Path(to), plant_path(plant_name), *([scenario_path(scenario)] if scenario else [])]
        refuse_overwriting(truth, used)
        if str(truth) == to:
            raise InputError("--truth: the readings go there. Choose another file.")
    duration = ((story.scans or 1) - 1) * scan_period(plant, story)
    first_time = pacing.first_time(pace.start, speed, duration)
    size = _READINGS_A_BLOCK["paced" if speed else "bus" if targets.is_bus(to) else "file"]
    states, most_scans = true_states(plant, story, seed), max(size // len(plant.sensors), 1)
    blocks = observe_blocks(plant, story, states, seed, first_time, most_scans)
    if note := note_on_invented(plant, story):
        print(note, file=sys.stderr)

    done = readings = outliers = 0
    with ExitStack() as stack:
        paced = speed is not None
        send = stack.enter_context(targets.open_target(to, plant, paced=paced, sparkplug=sparkplug))
        truth_file = stack.enter_context(targets.open_file(str(truth), paced)) if truth else None
        stop = stack.enter_context(pacing.stopping())
        due = pacing.paced(blocks, speed, stop) if speed else pacing.unpaced(blocks, stop)
        for batch in sent(plant, story, due):
            send(batch)
            if truth_file:
                truth_file.writelines(encode_truth(plant, each) for each in batch.truths)
                truth_file.flush()
            done += len(batch.truths)
            readings += len(batch.readings.tags)
            outliers += int(batch.truths.outliers.sum())
        if stop.is_set() and not paced:
            raise KeyboardInterrupt  # So that a part does not replace an earlier, whole file.
    print(f"{plant.name}: {done} scans, {readings} readings, {outliers} outliers.", file=sys.stderr)


def _scenario(told: Story, plant: "Plant", endless: bool) -> "Scenario":
    from rdr_sim.scenario import Fault, load_scenario
    from rdr_stream.tomlfile import validate

    story = load_scenario(told.scenario or {})
    biases = [validate(Fault, _bias(text, plant), f"--bias {text}") for text in told.bias or ()]
    story = story.model_copy(
        update={
            "scans": told.scans or story.scans or (None if endless else DEFAULT_SCANS),
            "noise": story.noise.changed(k=told.k, r=told.r, rate=told.rate, cap=told.cap),
            "faults": [*story.faults, *biases],
        }
    )
    if story.scans and (late := [each.start for each in biases if each.start >= story.scans]):
        raise InputError(
            f"--bias: scan {late[0]} comes after the replay's {story.scans} scans. Raise --scans."
        )
    return story


def _speed(speed: float | None, fast: bool, to_bus: bool) -> float | None:
    if speed is None:
        return 1.0 if to_bus and not fast else None
    if fast:
        raise InputError("--speed paces a replay and --fast does not. Give one of them.")
    if not 0 < speed < float("inf"):
        raise InputError("--speed: must be a number above zero. For full speed, give --fast.")
    return speed


def _bias(text: str, plant: "Plant") -> dict[str, Any]:
    from rdr_sim.scenario import Names

    found = re.fullmatch(r"(.+):([-+]?[\d.]+)(?:@(\d{1,12})(?:-(\d{1,12}))?)?", text)
    if not found:
        raise InputError(
            f"--bias: cannot read {text!r:.80}. Write TAG:SIGMAS@START-END, such as F8:4@100-200; "
            "without -END it lasts."
        )
    tag, sigmas, start, end = found.groups()
    Names("sensor", (sensor.tag for sensor in plant.sensors)).find(tag, "--bias")
    return {"kind": "bias", "sensor": tag, "sigmas": sigmas, "start": start or 0, "end": end}
