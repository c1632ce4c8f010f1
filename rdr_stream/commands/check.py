"""rdr-stream check: a plant file's mistakes, and what its balances can and cannot do."""

import sys
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from rdr_stream.formats.files.output import standard_output


def check(
    plant: Annotated[Path, typer.Argument(metavar="PLANT", readable=False, help="The plant file.")],
) -> None:
    """Check a plant file, and show what its balances can do.

    It lists each variable's class, each sensor's redundancy, the smallest bias that can be found
    on it, and the faults that cannot be told apart. For each KPI it gives the uncertainty to
    expect, and the one meter to add or improve.
    """
    from rdr_stream.plant.load import load_plant

    model = load_plant(plant)

    from rdr_stream.engine.surveys.typical import typical_survey
    from rdr_stream.formats.survey_text import survey_lines, warnings

    found = typical_survey(model)
    lines = list(survey_lines(model, found))
    if model.kpis:
        from rdr_stream.engine.advice import advise
        from rdr_stream.formats.advice_text import advice_lines

        lines += advice_lines(model, advise(model))
    with suppress(BrokenPipeError), standard_output() as target:
        target.write("".join(f"{line}\n" for line in lines).encode())
    for warning in warnings(model, found):
        print(f"{plant}: warning: {warning}", file=sys.stderr)
