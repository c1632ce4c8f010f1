import pytest
from typer.testing import CliRunner

from rdr_sim.cli import app


@pytest.fixture
def sim(tmp_path, monkeypatch):
    """Run rdr-sim in this process and in an empty folder. A user's mistake raises InputError."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        outcome = CliRunner().invoke(app, line.split(), catch_exceptions=False)
        assert outcome.exit_code == status, outcome.output
        return outcome

    return run
