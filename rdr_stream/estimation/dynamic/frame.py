"""What a fit assumes besides the equations and the samples: how far each input may wander, which
sensors carry a bias, and what is known from before the window."""

from dataclasses import dataclass

import numpy as np

from rdr_stream.arrays import Bools, Floats, Ints
from rdr_stream.estimation.dynamic.collocation import Collocation
from rdr_stream.estimation.dynamic.window import MovingWindow


@dataclass(slots=True)
class Frame:
    """Columns past the collocation's own are diagnosis's. See `sweep.System` for most fields."""

    prior: Floats
    """A triangle about `centre`."""
    centre: Floats
    walkers: Ints
    """The inputs come first."""
    keep: Floats
    lever: Floats
    trend: Floats
    wander: Floats
    columns: Ints
    used: Bools
    """For each sensor, whether its samples count."""
    extra_scale: Floats
    blur: Floats | None = None
    """For each link, how far each input's mean over it may lie from the mean of its two ends.
    None stands for the published method, whose links are exact."""


class Published:
    """The frame of Prata, Pinto and Lima (2008): constant inputs, and no memory."""

    def __init__(self, model: Collocation, window: MovingWindow) -> None:
        self._window, self._inputs = window, len(model.inputs)
        held, sensors = np.r_[model.inputs, model.constants], len(window.variables)
        self._frame = Frame(
            prior=np.zeros((model.width, model.width + 1)),
            centre=np.zeros(model.width),
            walkers=np.column_stack((held, np.full(len(held), -1))),
            keep=np.ones(len(held)),
            lever=np.zeros((0, 0)),
            trend=np.zeros((0, 0)),
            wander=np.zeros((0, 0)),
            columns=np.column_stack((window.variables, np.full(sensors, -1))),
            used=np.ones(sensors, bool),
            extra_scale=np.zeros(0),
        )

    def frame(self, live: Bools) -> Frame:
        frame, broken = self._frame, self._window.broken
        frame.wander = np.zeros((len(broken), len(frame.keep)))
        frame.trend = np.zeros(frame.wander.shape)
        frame.wander[broken, : self._inputs] = np.inf
        frame.used = live
        return frame
