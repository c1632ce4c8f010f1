"""A study's plots, as PNG."""

import io
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from rdr_sim.scenario import Scenario
from rdr_sim.scoring import reconcile
from rdr_sim.simulation import simulate
from rdr_sim.study.experiment import Row
from rdr_stream.estimation.losses import LOSSES, METHODS
from rdr_stream.plant.model import Plant

_COLOURS = [*map(colormaps["tab10"], range(10)), *map(colormaps["tab20b"], (0, 8, 16, 4))]
_MARKERS = "osD^v<>PXhp*d8"
_DASHES = ("-", "--", "-.", ":")
_TRENDS = 6
_TRENDED = ("ls", "sim", "welsch")


def plot_losses(methods: Sequence[str]) -> bytes:
    """Draw each method's loss. SiM and SoM are made of the biweight and Huber's."""
    parts = {"biweight", "huber"} if {"sim", "som"} & set(methods) else set()
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    residuals = np.linspace(0, 8, 321)
    panels = (
        ("Loss ρ", "rho", 8.0),
        ("Influence ψ", "psi", 2.5),
        ("Weight ψ / r", "weights", 1.05),
    )
    for axes, (title, function, top) in zip(figure.subplots(1, 3), panels, strict=True):
        for name, loss in LOSSES.items():
            if name in methods or name in parts:
                axes.plot(residuals, getattr(loss, function)(residuals), **_style(name))
        axes.set(title=title, xlabel="residual r, in sigmas", xlim=(0, 8), ylim=(0, top))
    return _png(figure)


def plot_measures(
    rows: Sequence[Row], model: str, marks: Sequence[tuple[str, str, float, float]] = ()
) -> bytes:
    """Draw AVTI, OP and MSE against the size of the outliers: `model` is "k" or "r".

    `marks` are another's figures, drawn hollow: each a method, measure, level and value.
    """
    rows = [row for row in rows if getattr(row.noise, model) is not None]
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    panels = (("AVTI", "avti", 1), ("OP", "op", 1), ("MSE × 100", "mse", 100))
    for axes, (title, name, scale) in zip(figure.subplots(1, 3), panels, strict=True):
        for method in dict.fromkeys(row.method for row in rows):
            own = [row for row in rows if row.method == method]
            levels = [getattr(row.noise, model) for row in own]
            values, errors = scale * np.array([getattr(row.measures, name) for row in own]).T
            marker = _MARKERS[METHODS.index(method) % len(_MARKERS)]
            axes.errorbar(levels, values, errors, marker=marker, markersize=4, **_style(method))
            if theirs := [mark[2:] for mark in marks if mark[:2] == (method, name)]:
                colour = _style(method)["color"]
                axes.plot(*np.array(theirs).T, marker, color=colour, fillstyle="none", markersize=8)
        axes.set(title=title, xlabel=model.upper())
        drawn = [getattr(row.measures, name).value for row in rows]
        drawn = [value for value in drawn if value > 0]
        if name != "op" and drawn and 8 * min(drawn) < max(drawn):
            _logarithmic(axes)  # Least squares would press the others flat.
    return _png(figure)


def plot_trends(plant: Plant, scenario: Scenario, methods: Sequence[str], seed: int) -> bytes:
    """Draw one run: true, measured and reconciled values of the first few sensors."""
    if len(methods) > len(_TRENDED):
        methods = [method for method in _TRENDED if method in methods] or methods[: len(_TRENDED)]
    scans = list(simulate(plant, scenario, seed))
    truths = [scan.truth for scan in scans]
    runs = {
        method: list(reconcile(replace(plant, method=method, diagnosis=False), scans))
        for method in methods
    }
    sensors = plant.sensors[:_TRENDS]
    columns = min(2, len(sensors))
    lines = -(-len(sensors) // columns)
    figure = Figure(figsize=(11, 2.8 * lines), layout="constrained")
    for index, sensor in enumerate(sensors):
        axes = figure.add_subplot(lines, columns, index + 1)
        variable = plant.variables[sensor.variable]
        measured = [truth.measured[index] for truth in truths]
        axes.plot(measured, "o", color="0.55", markersize=3, fillstyle="none", label="measured")
        true = [truth.values[sensor.variable] for truth in truths]
        axes.plot(true, color="black", linewidth=1, label="true")
        for method, pairs in runs.items():
            values = np.array([result.variables[variable.name].value for result, _ in pairs], float)
            axes.plot([truth.scan for _, truth in pairs], values, **_style(method))
        axes.set_title(sensor.tag[:60], parse_math=False)
        axes.set_ylabel(variable.unit or "", parse_math=False)
        axes.set_xlabel("scan")
    return _png(figure)


def _style(method: str) -> dict[str, Any]:
    """A method looks the same in every plot, and differs from its neighbours in more than hue."""
    index = METHODS.index(method)
    return {
        "label": method,
        "color": _COLOURS[index % len(_COLOURS)],
        "linestyle": _DASHES[index % len(_DASHES)],
        "linewidth": 1.4,
    }


def _logarithmic(axes: Any) -> None:
    axes.set_yscale("log")
    axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.yaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def _png(figure: Any) -> bytes:
    for axes in figure.axes:
        axes.grid(alpha=0.25)
        axes.spines[["top", "right"]].set_visible(False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside right center", frameon=False, handlelength=3)
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=90, metadata={"Software": None})
    return image.getvalue()
