"""rdr-sim show"""

from typing import Annotated

import typer

from rdr_stream.errors import InputError


def show(
    name: Annotated[
        str, typer.Argument(metavar="NAME", help="site, smn, cstr, hen or pai-fisher.")
    ],
    scenario: Annotated[
        bool, typer.Option("--scenario", help="Print its scenario file instead.")
    ] = False,
) -> None:
    """Print a benchmark's plant file, to save or to edit."""
    from rdr_sim.benchmarks import shipped

    files = shipped("scenario" if scenario else "plant")
    if name.lower() not in files:
        raise InputError(f"{name}: no such benchmark. Give one of: {', '.join(files)}.")
    typer.echo(files[name.lower()].read_bytes(), nl=False)
