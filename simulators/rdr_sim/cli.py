"""The rdr-sim program."""

from rdr_sim.commands.demo import demo
from rdr_sim.commands.replay import replay
from rdr_sim.commands.score import score
from rdr_sim.commands.show import show
from rdr_sim.commands.study import study
from rdr_sim.commands.validate import validate
from rdr_stream.commands.shell import new_app, run_app

app = new_app("Simulated plants for rdr-stream: replays, scores, studies and a demo.")
for command in (demo, replay, score, show, study, validate):
    app.command()(command)


def main() -> None:
    run_app(app)
