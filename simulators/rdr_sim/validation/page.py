"""The validation page and its plots. The words are in page.md; every figure comes from the run."""

import os
import platform
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from string import Template

from rdr_sim.benchmarks import find_plant
from rdr_sim.scenario import load_scenario
from rdr_sim.study import plots
from rdr_sim.study.experiment import CALIBRATION
from rdr_sim.study.tables import shown
from rdr_sim.validation import tables
from rdr_sim.validation.comparison import CUTOFF_GAP, ERRORS, MSE_SHARE, OP_GAP, Comparison
from rdr_sim.validation.papers import CAP, L15, LE, P08
from rdr_sim.validation.rerun import DYNAMIC, LONG_CALIBRATION, UNCAPPED, Rerun
from rdr_stream.estimation.losses import METHODS

_PLOTTED = {"smn": L15, "pai-fisher": L15, "hen": LE}


def write_page(rerun: Rerun, comparisons: Sequence[Comparison]) -> str:
    key = [each for each in comparisons if each.is_key]
    mse, op = ([each for each in key if each.published.measure == name] for name in ("mse", "op"))
    words = {
        "trials": f"{rerun.trials:,}",
        "calibration": f"{CALIBRATION * rerun.trials:,}",
        "long_calibration": f"{LONG_CALIBRATION * rerun.trials:,}",
        "seed": rerun.seed,
        "minutes": f"{rerun.seconds / 60:.0f}",
        "machine": _machine(),
        "mse_limit": f"{MSE_SHARE:.0%}",
        "op_limit": OP_GAP,
        "cutoff_limit": CUTOFF_GAP,
        "errors": ERRORS,
        "cap": CAP,
        "key_count": len(key),
        "key_met": sum(not each.differs for each in key),
        "worst_mse": f"{max(abs(each.gap) / each.published.value for each in mse):.1%}",
        "worst_op": f"{max(abs(each.gap) for each in op):.3f}",
        "failed": sum(row.measures.failed for row in rerun.rows.values()),
        "uncapped": shown(rerun.rows[UNCAPPED].measures.mse, 2, 100),
        "key_table": tables.side_by_side(key, sources=True),
        "ranking": tables.ranking(comparisons),
        "dynamic_ranking": tables.dynamic_ranking(comparisons),
        "differences": tables.differences(comparisons),
    }
    by_table = tables.grouped(comparisons, lambda c: (c.published.paper, c.published.table))
    for (paper, number), own in by_table.items():
        words[f"{paper}_{number}"] = (
            tables.error_reduction(own, rerun) if paper == P08 else tables.side_by_side(own)
        )
    return Template(Path(__file__).with_name("page.md").read_text("utf-8")).substitute(words)


def draw_plots(rerun: Rerun) -> dict[str, bytes]:
    images = {"losses.png": plots.plot_losses(METHODS)}
    for plant, paper in _PLOTTED.items():
        for model in "kr":
            own = [
                figure
                for figure in rerun.published
                if (figure.paper, figure.case.plant, figure.case.model) == (paper, plant, model)
                and not figure.case.is_average
            ]
            rows = [rerun.rows[case] for case in dict.fromkeys(figure.case for figure in own)]
            marks = [(f.case.method, f.measure, f.case.level or 0.0, f.value) for f in own]
            images[f"{plant}-{model}.png"] = plots.plot_measures(rows, model, marks)
    reactor, scenario = find_plant(DYNAMIC), load_scenario(DYNAMIC)
    images["cstr.png"] = plots.plot_trends(reactor, scenario, METHODS, rerun.seed)
    return images


def _machine() -> str:
    name = platform.processor() or platform.machine()
    with suppress(OSError, StopIteration):
        lines = Path("/proc/cpuinfo").read_text().splitlines()
        name = next(line for line in lines if line.startswith("model name")).partition(": ")[2]
    return f"{name}, {os.cpu_count()} cores, Python {platform.python_version()}"
