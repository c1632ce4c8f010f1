"""rdr-stream reconcile: a file of readings through the engine."""

import sys
from collections import Counter
from contextlib import ExitStack, suppress
from functools import partial
from itertools import product, takewhile
from pathlib import Path
from typing import Annotated, NamedTuple

import typer

from rdr_stream.collector import collector_slowed
from rdr_stream.commands import data_file
from rdr_stream.commands.audit import finish
from rdr_stream.commands.backlog import Backlog
from rdr_stream.commands.groups import with_groups
from rdr_stream.cores import spread
from rdr_stream.errors import InputError
from rdr_stream.formats.files.options import FileOptions
from rdr_stream.formats.files.output import is_device, refuse_overwriting, replacing
from rdr_stream.formats.files.tally import printable

_PACKED = (".gz", ".bz2", ".xz", ".zip")


class _Job(NamedTuple):
    plant: Path
    data: Path
    output: Path | None
    page: Path | None
    options: FileOptions
    backlog: Backlog

    @property
    def targets(self) -> list[Path]:
        return [path for path in (self.output, self.page) if path]


@with_groups
def reconcile(
    plant: Annotated[Path, typer.Argument(metavar="PLANT", readable=False, help="The plant file.")],
    data: Annotated[
        list[Path] | None,
        typer.Argument(metavar="DATA...", readable=False, help=data_file.DATA_HELP),
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="OUT",
            readable=False,
            help="Write the results to this .jsonl, .csv or .parquet file, not to standard output.",
        ),
    ] = None,
    report: Annotated[
        Path | None,
        typer.Option(metavar="FILE", readable=False, help="Also write a report, as one HTML file."),
    ] = None,
    workers: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="The most processes for several runs. [default: cores]"
        ),
    ] = None,
    *,
    options: data_file.Flags,
    backlog: Backlog,
) -> None:
    """Reconcile a file of readings: one result a scan.

    The file's form is found from its content. Where that leaves a doubt, the command stops and
    names the option that settles it.

    With several plant files or several DATA, each plant runs on each DATA, on all cores. OUT and
    FILE must then hold {plant} or {data}, which stand for the files' names.
    """
    data = backlog.inputs(data or [], options)
    count = len(list(takewhile(lambda path: path.suffix.lower() == ".toml", data[:-1])))
    output = None if str(output) == "-" else output
    jobs = [
        _Job(*pair, _named(output, *pair), _named(report, *pair), options, backlog)
        for pair in product([plant, *data[:count]], data[count:])
    ]
    _check_targets(jobs)
    if len(jobs) == 1:
        # The reader has all that it wants, as with `| head`.
        with suppress(BrokenPipeError):
            print(*_run(jobs[0], alone=True), sep="\n", file=sys.stderr)
        return
    failures = 0
    for job, (failed, lines) in zip(jobs, spread(_attempt, jobs, workers), strict=True):
        print(printable(f"== {job.plant} on {job.data}"), *lines, sep="\n", file=sys.stderr)
        failures += failed
    if failures:
        raise InputError(f"{failures} of the {len(jobs)} runs failed, as told above.")


def _named(pattern: Path | None, plant: Path, data: Path) -> Path | None:
    if pattern is None:
        return None
    stem = Path(data.stem).stem if data.suffix.lower() in _PACKED else data.stem
    return Path(str(pattern).replace("{plant}", plant.stem).replace("{data}", stem))


def _check_targets(jobs: list[_Job]) -> None:
    if len(jobs) > 1 and any(job.output is None or str(job.data) == "-" for job in jobs):
        raise InputError(
            "several runs cannot share standard input or output. Name the files of readings, and "
            "add -o with {plant} or {data} for their names, as in -o 'results-{data}.csv'."
        )
    targets = [target for job in jobs for target in job.targets]
    inputs = {Path(p) for job in jobs for p in (job.plant, job.data, job.options.format) if p}
    if len(jobs) > 1 and (
        twice := [t for t, n in Counter(targets).items() if n > 1 and not is_device(t)]
    ):
        raise InputError(
            f"{twice[0]}: several runs would write this file. Put {{plant}} or {{data}} in its "
            "name, and give the inputs different names."
        )
    for job in jobs:
        for number, target in enumerate(job.targets):
            refuse_overwriting(target, [*inputs, *job.targets[:number]])


def _attempt(job: _Job) -> tuple[bool, list[str]]:
    """One run's mistake must not cost the others their results."""
    try:
        return False, _run(job, alone=False)
    except InputError as error:
        return True, [str(error)]


@collector_slowed()
def _run(job: _Job, alone: bool) -> list[str]:
    from rdr_stream.plant.load import load_plant

    plant = load_plant(job.plant)  # A mistake in it is told before the solvers load.

    from rdr_stream.commands.summary import Summary
    from rdr_stream.formats.files.reader import read_file
    from rdr_stream.formats.files.results.writers import results_file, totals_path
    from rdr_stream.formats.files.run import Run

    targets = job.targets
    if sheet := totals_path(job.output, plant):
        refuse_overwriting(sheet, [job.plant, job.data, *targets])
        targets.insert(1, sheet)
    with ExitStack() as stack:
        # Both are opened first, so that a wrong name fails before the work.
        page_file = job.page and stack.enter_context(replacing(job.page))
        write = stack.enter_context(results_file(job.output, plant))
        with data_file.progress("Reading", shown=alone) as advance:
            read = job.backlog.read if job.backlog.settings else partial(read_file, job.data)
            data = stack.enter_context(read(plant, job.options, advance))
        summary = Summary(plant, data)
        report = None
        if job.page:
            from rdr_stream.audit.audit import Audit
            from rdr_stream.web.report import Report

            report, audit = Report(plant), Audit(plant)
        shown = alone and not (job.output is None and sys.stdout.isatty())
        with data_file.progress("Reconciling", data.readings.count, shown=shown) as advance:
            for results in (run := Run(plant, data, advance)):
                write(results)
                summary.record(results)
                if report:
                    report.record(results)
                    audit.record(results)
        if page_file and report:
            page_file.write(report.html(finish(audit, run, data, shown)).encode())
    return summary.lines() + [f"Wrote {target}." for target in targets]
