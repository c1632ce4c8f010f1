"""rdr-sim study"""

import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rdr_sim.commands.options import Cap, PlantName, Rate, ScenarioName, Seed, Trials
from rdr_stream.commands.groups import with_groups
from rdr_stream.errors import InputError, did_you_mean

if TYPE_CHECKING:
    from rdr_sim.study.experiment import Experiment, Row


@dataclass(frozen=True)
class Cases:
    k: Annotated[
        str, typer.Option(metavar="LIST", help="Cases with outliers K times as wide, or none.")
    ] = "2,5,10,20"
    r: Annotated[
        str, typer.Option(metavar="LIST", help="Cases with outliers of R sigmas, or none.")
    ] = "2,4,6,10"
    rate: Rate = None
    cap: Cap = None


@with_groups
def study(
    plant_name: PlantName,
    methods: Annotated[
        str, typer.Option(metavar="LIST", help="Such as ls,sim,som,welsch.")
    ] = "all",
    trials: Trials = 2000,
    cutoff: Annotated[
        float | None, typer.Option(help="Use this cutoff instead of calibrating each method's.")
    ] = None,
    scenario: ScenarioName = None,
    seed: Seed = 0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="For tables and plots.  [default: study-PLANT]"),
    ] = None,
    *,
    outliers: Cases,
) -> None:
    """Compare the methods on a plant by Monte Carlo trials."""
    from rdr_sim.benchmarks import find_plant, shipped
    from rdr_sim.process.start import note_on_invented
    from rdr_sim.scenario import Noise, Scenario, load_scenario
    from rdr_sim.simulation import simulate
    from rdr_sim.study.experiment import CALIBRATION, Experiment
    from rdr_sim.study.measures import Figure
    from rdr_sim.study.output import prepare_folder, progress_bar, write_files
    from rdr_sim.study.tables import study_markdown

    plant = find_plant(plant_name)
    if scenario is None and plant.dynamics and plant_name.lower() in shipped("plant"):
        scenario = plant_name
    story = load_scenario(scenario) if scenario else None
    simulate(plant, story)  # Refuses what does not fit the plant, before any work.
    chosen = _methods(methods)
    noise = story.noise if story else Noise()
    cases = [Noise()] + [
        noise.changed(**{model: level}, rate=outliers.rate, cap=outliers.cap)
        for model, levels in (("k", outliers.k), ("r", outliers.r))
        for level in _levels(levels, model)
    ]
    if cutoff is not None and not 0 < cutoff < math.inf:
        raise InputError("--cutoff: must be a number of sigmas above zero.")
    folder = out or Path(f"study-{Path(plant_name).stem}")
    prepare_folder(folder)
    if note := note_on_invented(plant, story or Scenario()):
        typer.echo(note, err=True)

    rows = []
    with progress_bar(len(chosen) * (len(cases) + (0 if cutoff else CALIBRATION))) as advance:
        experiment = Experiment(plant, story, trials, seed, advance)
        for method in chosen:
            limit = Figure(cutoff, math.nan) if cutoff else experiment.calibrate(method)
            rows += [experiment.measure(method, case, limit) for case in cases]
    markdown = study_markdown(experiment, rows)
    files = {"study.md": markdown, **_files(experiment, chosen, rows)}
    write_files(folder, files)
    typer.echo(markdown, nl=False)
    typer.echo(f"Wrote {', '.join(files)} to {folder}.", err=True)


def _files(
    experiment: "Experiment", methods: list[str], rows: list["Row"]
) -> dict[str, str | bytes]:
    from rdr_sim.study import plots, tables
    from rdr_sim.study.trials import with_an_end

    files: dict[str, str | bytes] = {
        "measures.csv": tables.measures_csv(rows),
        "sensors.csv": tables.sensors_csv(experiment, rows),
        "losses.png": plots.plot_losses(methods),
    }
    for model in "kr":
        if len({getattr(row.noise, model) for row in rows} - {None}) > 1:
            files[f"against-{model}.png"] = plots.plot_measures(rows, model)
    if experiment.streamed:
        run = with_an_end(experiment.plant, experiment.scenario)
        if not (run.faults or run.noise.k or run.noise.r):
            # On clean data the methods would all draw the same line.
            run = run.model_copy(update={"noise": rows[-1].noise})
        files["trends.png"] = plots.plot_trends(experiment.plant, run, methods, experiment.seed)
    return files


def _methods(text: str) -> list[str]:
    from rdr_stream.estimation.losses import METHODS

    names = text.lower().replace(",", " ").split() or [""]
    if names == ["all"]:
        return list(METHODS)
    for name in names:
        if name not in METHODS:
            raise InputError(
                f"--methods: unknown method {name!r:.60}{did_you_mean(name, METHODS)} "
                f"The methods are {', '.join(METHODS)}."
            )
    return list(dict.fromkeys(names))


def _levels(text: str, option: str) -> list[float]:
    try:
        words = [] if text.lower() == "none" else text.replace(",", " ").split()
        return sorted({float(word) for word in words})
    except ValueError:
        raise InputError(
            f"--{option}: cannot read {text!r:.60}. Write numbers such as 2,5,10, or none."
        ) from None
