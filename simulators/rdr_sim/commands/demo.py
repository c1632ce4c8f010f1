"""rdr-sim demo."""

from typing import Annotated

import typer

from rdr_sim.commands.options import PlantName, Seed


def demo(
    plant: PlantName = "site",
    keep_going: Annotated[
        bool, typer.Option("--keep-going", help="Go on after the story, until Ctrl-C.")
    ] = False,
    port: Annotated[
        int | None,
        typer.Option(
            min=0, max=65535, help="The page's port.  [default: the daemon's, or any free one]"
        ),
    ] = None,
    seconds: Annotated[int, typer.Option(min=1, max=86400, help="How long the story takes.")] = 38,
    seed: Seed = 0,
) -> None:
    """Show a simulated plant on the daemon's live page."""
    from rdr_sim.demo.terminal import run_demo

    run_demo(plant, keep_going, port, seconds, seed)
