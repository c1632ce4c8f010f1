"""A study's figures as CSV and Markdown."""

import math
import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from rdr_sim.study.experiment import CALIBRATION, Experiment, Row, case_name
from rdr_sim.study.measures import Figure, Measures
from rdr_stream.formats.files.spreadsheet import as_text, csv_text

_FIGURES = ("avti", "op", "mse", "ter", "seconds")
_TAGS_LISTED = 12

_SECTIONS: tuple[tuple[str, str, Callable[[Measures], str]], ...] = (
    ("MSE × 100", "Mean squared error, in sigmas.", lambda found: shown(found.mse, 2, 100)),
    ("AVTI", "Good samples flagged in a horizon of all tags.", lambda found: shown(found.avti, 3)),
    ("OP", "The share of gross errors flagged.", lambda found: shown(found.op, 3)),
    ("TER", "Total error reduction: 1 is perfect, 0 no gain.", lambda found: shown(found.ter, 3)),
    ("Time", "Processor microseconds a trial.", lambda found: shown(found.seconds, 0, 1e6)),
)


def shown(figure: Figure, decimals: int, scale: float = 1.0) -> str:
    """Write a figure with its standard error, if it has one."""
    if not math.isfinite(figure.value):
        return "-"
    text = f"{figure.value * scale:.{decimals}f}"
    return f"{text} ± {figure.error * scale:.{decimals}f}" if math.isfinite(figure.error) else text


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Pad the columns, so that the table also reads well in a terminal."""
    lines = [header, *rows]
    widths = [max(3, *(len(cell) for cell in column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in lines)


def study_markdown(experiment: Experiment, rows: Sequence[Row]) -> str:
    plant = experiment.plant
    trial = "scans through the engine" if experiment.streamed else "independent windows"
    blocks = [
        f"# Study of {_escaped(plant.name)}",
        f"Each case has {rows[0].measures.trials:,} {trial}, with a horizon of {plant.horizon}, "
        f"seed {experiment.seed} and diagnosis off. ± is the Monte Carlo standard error.",
    ]
    if (story := experiment.scenario) and (story.moves or story.faults):
        blocks.append(
            "Every case, the normal one too, has the scenario's moves and faults. Without "
            "diagnosis each method lags a move, and that lag may outweigh all else in the MSE."
        )
    if len({row.method for row in rows}) > 1:
        meaning = "Each method's MSE over the lowest MSE of the same case."
        blocks += ["## Ranking", meaning, _ranking(rows)]
    for title, meaning, cell in _SECTIONS:
        blocks += [f"## {title}", meaning, _by_case(rows, cell)]
    if any(row.measures.failed for row in rows):
        blocks += ["## Trials with no solution", _by_case(rows, lambda found: str(found.failed))]
    first_case = [row for row in rows if row.noise == rows[0].noise]
    if experiment.streamed and len(plant.sensors) <= _TAGS_LISTED:
        tags = [_escaped(sensor.tag) for sensor in plant.sensors]
        cells = (
            [row.method, *(shown(ter, 3) for ter in row.measures.ter_by_sensor)]
            for row in first_case
        )
        blocks += ["## TER by sensor, normal errors", markdown_table(["Method", *tags], cells)]
    if math.isfinite(rows[0].cutoff.error):
        cutoffs = ([row.method, shown(row.cutoff, 3)] for row in first_case)
        blocks += [
            "## Cutoffs",
            f"Calibrated to an AVTI of {plant.false_alarms:g} on "
            f"{CALIBRATION * experiment.trials:,} other trials with normal errors.",
            markdown_table(["Method", "Cutoff"], cutoffs),
        ]
    return "\n\n".join(blocks) + "\n"


def measures_csv(rows: Sequence[Row]) -> str:
    header = ["method", "k", "r", "trials", "failed"]
    header += [column for name in ("cutoff", *_FIGURES) for column in (name, f"{name}_se")]
    lines = (
        [
            *(row.method, row.noise.k, row.noise.r, row.measures.trials, row.measures.failed),
            *_cells(row.cutoff, *(getattr(row.measures, name) for name in _FIGURES)),
        ]
        for row in rows
    )
    return csv_text([header, *lines])


def sensors_csv(experiment: Experiment, rows: Sequence[Row]) -> str:
    lines = (
        [row.method, row.noise.k, row.noise.r, as_text(sensor.tag), *_cells(ter)]
        for row in rows
        for sensor, ter in zip(experiment.plant.sensors, row.measures.ter_by_sensor, strict=True)
    )
    return csv_text([["method", "k", "r", "tag", "ter", "ter_se"], *lines])


def _ranking(rows: Sequence[Row]) -> str:
    """Sort by the geometric mean over the cases, so that no one wild case decides alone."""
    methods = list(dict.fromkeys(row.method for row in rows))
    mse = np.array([row.measures.mse.value for row in rows]).reshape(len(methods), -1)
    mse[np.isnan(mse)] = np.inf
    with np.errstate(all="ignore"):
        ratios = mse / mse.min(axis=0)
        means = np.exp(np.log(ratios).mean(axis=1))
    cells = []
    for index in np.argsort(means, kind="stable"):
        mean, worst = (
            shown(Figure(each, math.nan), 2) for each in (means[index], ratios[index].max())
        )
        cells.append([methods[index], mean, worst, case_name(rows[ratios[index].argmax()].noise)])
    return markdown_table(["Method", "Geometric mean", "Worst", "Worst at"], cells)


def _by_case(rows: Sequence[Row], cell: Callable[[Measures], str]) -> str:
    table: dict[str, list[str]] = {}
    for row in rows:
        table.setdefault(row.method, [row.method]).append(cell(row.measures))
    cases = [case_name(row.noise) for row in rows if row.method == rows[0].method]
    return markdown_table(["Method", *cases], table.values())


def _cells(*figures: Figure) -> list[str]:
    return [f"{number:.6g}" if math.isfinite(number) else "" for pair in figures for number in pair]


def _escaped(name: str) -> str:
    return re.sub(r"([\\`*_<>\[\]|&!#~$])", r"\\\1", name)
