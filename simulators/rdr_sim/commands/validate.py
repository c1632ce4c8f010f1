"""rdr-sim validate"""

import os
from pathlib import Path
from typing import Annotated

import typer

from rdr_sim.commands.options import Seed, Trials


def validate(
    trials: Trials = 10_000,
    seed: Seed = 0,
    out: Annotated[
        Path, typer.Option(metavar="FOLDER", help="For validation.md and its folder of plots.")
    ] = Path("docs"),
    jobs: Annotated[
        int | None, typer.Option(min=1, max=64, help="Processes.  [default: one a core, up to 8]")
    ] = None,
) -> None:
    """Write a page with our figures beside the papers' tables.

    Exits with status 1 if a key figure differs by more than chance explains.
    """
    from rdr_sim.study.output import prepare_folder, progress_bar, write_files
    from rdr_sim.validation.comparison import compare
    from rdr_sim.validation.page import draw_plots, write_page
    from rdr_sim.validation.papers import published_figures
    from rdr_sim.validation.rerun import Rerun

    prepare_folder(out / "validation")
    rerun = Rerun(published_figures(), trials, seed)
    with progress_bar(rerun.work) as advance:
        rerun.run(advance, jobs or min(os.cpu_count() or 1, 8))
    comparisons = compare(rerun)
    page = write_page(rerun, comparisons)
    write_files(out, {"validation.md": page})
    write_files(out / "validation", draw_plots(rerun))
    key = [each for each in comparisons if each.is_key]
    missed = [each for each in key if each.differs]
    typer.echo(
        f"Wrote {out / 'validation.md'}: {len(key) - len(missed)} of {len(key)} key figures agree.",
        err=True,
    )
    if not all(each.by_chance for each in missed):
        raise typer.Exit(1)
