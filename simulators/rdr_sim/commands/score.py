"""rdr-sim score"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rdr_sim.commands.options import PlantName
from rdr_stream.errors import InputError

if TYPE_CHECKING:
    from rdr_sim.scoring import FaultScore, Score

_TER_SHOWN = 3


def score(
    plant_name: PlantName,
    results: Annotated[
        Path,
        typer.Argument(metavar="RESULTS", help="Results as JSON Lines, or - for standard input."),
    ],
    truth: Annotated[
        Path, typer.Argument(metavar="TRUTH", help="The file that `rdr-sim replay --truth` wrote.")
    ],
    first_scan: Annotated[
        int, typer.Option(min=0, help="Earlier scans count towards the faults only.")
    ] = 0,
    as_json: Annotated[bool, typer.Option("--json", help="Print every figure as JSON.")] = False,
) -> None:
    """Score results against the truth of a replay."""
    import msgspec

    from rdr_sim.benchmarks import find_plant
    from rdr_sim.scoring import Scorer
    from rdr_sim.truth_file import read_results, read_truths

    plant = find_plant(plant_name)
    scorer, truths = Scorer(plant, first_scan), read_truths(truth, plant)
    latest, expected = -1.0, 0
    for time, result in read_results(results, plant):
        while latest < time and (following := next(truths, None)):
            scorer.expect(following)
            latest, expected = following.time, expected + (following.scan >= first_scan)
        scorer.record(result)
    expected += sum(following.scan >= first_scan for following in truths)
    figures = scorer.score()
    if not figures.scans:
        raise InputError(
            f"{results}: no result of plant {plant.name!r} has the time of a scan in {truth}"
            f" from scan {first_scan} on. Give the results and the truth of the same replay."
        )
    if figures.scans < expected:
        typer.echo(f"{expected - figures.scans} of the {expected} scans have no result.", err=True)
    typer.echo(msgspec.json.encode(figures) if as_json else _describe(figures))


def _describe(figures: "Score") -> str:
    ranked = sorted((ter, tag) for tag, ter in figures.ter.items() if ter is not None)
    ters = [f"{tag} {ter:.2f}" for ter, tag in reversed(ranked)]
    if len(ters) > 2 * _TER_SHOWN:
        ters[_TER_SHOWN:-_TER_SHOWN] = ["..."]
    lines = [
        ("Scans", f"{figures.scans}, of which {figures.failed_scans} failed"),
        ("MSE in sigmas", f"{_shown(figures.mse)} reconciled, {_shown(figures.raw_mse)} raw"),
        ("TER", ", ".join(ters)),
        ("95% intervals", f"{_shown(figures.coverage, '.1%')} hold the truth"),
        ("Outliers", f"{figures.outliers_flagged} of {figures.outliers} flagged"),
        ("Good samples", f"{figures.good_samples_flagged} flagged"),
        *(("Fault", _describe_fault(fault)) for fault in figures.faults),
        ("False faults", str(figures.false_faults)),
    ]
    return "\n".join(f"{label:<15}{text}" for label, text in lines)


def _describe_fault(fault: "FaultScore") -> str:
    from rdr_stream.formats.files.tally import counted

    text = f"{fault.name} {fault.kind} in scans {fault.start} to {fault.last}: "
    if fault.named_after is None:
        return text + "not named"
    text += f"named after {counted(fault.named_after, 'scan')}, as {fault.called}"
    if fault.size is not None and fault.true_size is not None:
        text += f" of {fault.size:.3g} (truly {fault.true_size:.3g})"
    return text


def _shown(figure: float | None, form: str = ".4f") -> str:
    return "none" if figure is None else format(figure, form)
