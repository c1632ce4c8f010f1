"""The `rdr-stream` program."""

from typing import Annotated

from rdr_stream.collector import collector_slowed

with collector_slowed():
    import typer

    from rdr_stream.commands.audit import audit
    from rdr_stream.commands.check import check
    from rdr_stream.commands.init import init
    from rdr_stream.commands.reconcile import reconcile
    from rdr_stream.commands.run import run
    from rdr_stream.commands.schema import schema
    from rdr_stream.commands.shell import new_app, run_app

app = new_app("Reconcile plant sensors with the plant's balances, from a file or a bus.")
for command in (init, check, reconcile, audit, run, schema):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        print("rdr-stream", version("rdr-stream"))
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def main() -> None:
    run_app(app)
