"""Arguments that several commands share."""

from typing import Annotated

import typer

PlantName = Annotated[
    str, typer.Argument(metavar="PLANT", help="site, smn, cstr, hen, pai-fisher or a plant file.")
]
ScenarioName = Annotated[
    str | None,
    typer.Option(metavar="FILE", help="A scenario file, or a benchmark's name for its own."),
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same numbers.")]
Rate = Annotated[
    float | None, typer.Option(help="The share of samples that are outliers.  [default: 0.1]")
]
Cap = Annotated[int | None, typer.Option(help="At most this many outliers in a tag's horizon.")]
Trials = Annotated[int, typer.Option(min=20, max=10**7, help="Trials of each method and case.")]
