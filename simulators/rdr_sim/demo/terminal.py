"""The demo as the user meets it."""

import os
import signal
import textwrap
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial

from rich.console import Console
from rich.text import Text

from rdr_sim.benchmarks import find_plant
from rdr_sim.demo.run import Run
from rdr_sim.demo.script import Script, write_script
from rdr_sim.demo.story import Line, closing_figures, tell
from rdr_sim.scoring import Score
from rdr_stream.daemon.http import PortTaken
from rdr_stream.daemon.settings import HttpSettings
from rdr_stream.formats.files.tally import counted

_STYLES = {"simulator": "yellow", "daemon": "cyan"}
_NOTICEABLE_WAIT = 2.0


def run_demo(name: str, keep_going: bool, port: int | None, seconds: float, seed: int) -> None:
    # Without markup, a tag that looks like a style stays text.
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    with _explaining_the_wait(console):
        script = write_script(find_plant(name), seconds, seed)
    with ExitStack() as stack:
        usual_handler = signal.signal(signal.SIGTERM, signal.default_int_handler)
        stack.callback(signal.signal, signal.SIGTERM, usual_handler)
        run, url = _serve(stack, partial(Run, script), port, console)
        with suppress(KeyboardInterrupt):
            _introduce(console, script, url, seconds)
            scans = run.scans(seconds, seed)
            for line in tell(script, scans):
                _say(console, line)
            if keep_going:
                _sum_up(console, run.scorer.score())
                console.print(f"\nThe plant goes on at {url} until you press Ctrl-C.")
                deque(scans, maxlen=0)
    _sum_up(console, run.scorer.score())
    if not keep_going:
        how = "make demo ARGS=--keep-going" if "MAKELEVEL" in os.environ else "add --keep-going"
        console.print(f"\nThe page has closed. To keep it open: {how}")


@contextmanager
def _explaining_the_wait(console: Console) -> Iterator[None]:
    words = "Preparing. The first run compiles the estimators, which takes up to a minute."
    timer = threading.Timer(_NOTICEABLE_WAIT, console.print, [words])
    timer.start()
    try:
        with console.status(""):
            yield
    finally:
        timer.cancel()


def _serve(
    stack: ExitStack, new_run: Callable[[int], Run], port: int | None, console: Console
) -> tuple[Run, str]:
    usual = HttpSettings.model_fields["port"].default
    try:
        run = new_run(usual if port is None else port)
        return run, stack.enter_context(run.serving())
    except PortTaken:
        if port is not None:
            raise
    console.print(f"Port {usual} is taken, so the demo uses another.")
    return _serve(stack, new_run, 0, console)


def _introduce(console: Console, script: Script, url: str, seconds: float) -> None:
    plant = script.plant
    console.print(
        f"{plant.name}: {script.scans} scans of {counted(len(plant.sensors), 'simulated sensor')} "
        f"go through the daemon in {seconds:g} s.",
        style="bold",
    )
    console.print(Text.assemble("  Live page  ", (url, "bold underline")))
    console.print(f"  Metrics    {url}metrics")


def _say(console: Console, line: Line) -> None:
    if line.voice == "heading":
        console.print(f"\n{line.text}", style="bold")
    else:
        _labelled(console, Text(f"  {line.voice:9}  ", _STYLES[line.voice]), line.text)


def _sum_up(console: Console, score: Score) -> None:
    console.print(f"\nAgainst the truth, over {score.scans} scans", style="bold")
    figures = closing_figures(score)
    width = max(len(label) for label, _ in figures)
    for label, value in figures:
        _labelled(console, Text(f"  {label:{width}}  "), value)


def _labelled(console: Console, label: Text, text: str) -> None:
    """Wrap beside the label on a terminal. In a file or a pipe, a line stays one line."""
    if console.is_terminal:
        lines = textwrap.wrap(text, max(console.width - len(label), 20), break_on_hyphens=False)
        text = ("\n" + " " * len(label)).join(lines)
    console.print(Text.assemble(label, text))
