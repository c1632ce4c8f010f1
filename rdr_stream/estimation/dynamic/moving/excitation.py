"""Which links say anything about a constant.

A tank's area shows only while its level moves. In a still tank the fitted rate is noise, and least
squares would explain that noise with an area of zero, and be sure of it. So a link may teach a
constant only where the constant's slope in it stands well clear of what noise would make of it.
"""

from collections.abc import Callable

import numpy as np

from rdr_stream.arrays import Bools, Floats
from rdr_stream.estimation.dynamic.moving.collocation import Collocation
from rdr_stream.estimation.dynamic.moving.problem import Problem
from rdr_stream.estimation.dynamic.moving.rotations import EXACT
from rdr_stream.estimation.losses import LS

_CLEAR = 5.0
_DRAWS = 32
_MARGINS = {2: 30.0, 4: 4.0, 8: 2.0, 16: 1.4, _DRAWS: 1.0}
"""After so many draws of noise, a ratio this many times above or below the limit is decided."""


class Excitation:
    def __init__(self, model: Collocation) -> None:
        self._model = model
        columns = model.origin[model.indices]
        self._entries = np.flatnonzero(np.isin(columns, model.constants))
        self._constant = model.constants.searchsorted(columns[self._entries])
        self._rows = model.indptr.searchsorted(self._entries, "right") - 1
        self._in_node = self._entries >= model.indptr[model.means.stop]
        self._noise = np.zeros((0, _DRAWS))

    def mute(self, entries: Floats, excited: Bools) -> None:
        """Zero the constants' slopes in the Jacobians of the links that do not excite them."""
        entries[:, self._entries] *= excited[1:, self._constant]

    def slack(self, entries: Floats, excited: Bools, doubt: Floats) -> Floats:
        """Return what the `doubt` about each constant makes of the rows in which it is muted."""
        muted = np.where(excited[1:, self._constant], 0.0, np.abs(entries[:, self._entries]))
        slack = np.zeros((len(self._model.names), len(entries)))
        np.add.at(slack, self._rows, np.nan_to_num(muted * doubt[self._constant]).T)
        return slack.T

    def judge(
        self, problem: Problem, broken: Bools, jacobians: Callable[[Problem], Floats]
    ) -> Bools:
        """Return whether each link excites each constant, by fitting again with noise added.

        `jacobians` gives the links' Jacobians at a problem's solution.
        """
        system, constants = problem.system, self._model.constants
        present = self._in_node | ~broken[1:, None]
        own = self._constant[:, None] == np.arange(len(constants))
        tether = system.tether.copy()
        tether[0, constants] = (system.nodes + problem.work.step)[1, constants]
        tether[1, constants] = 1 / (EXACT * system.scale[constants])
        fitted = system.value - problem.residual * system.sigma
        sources = len(system.scale) + len(fitted)
        if len(self._noise) < sources:
            self._noise = np.random.default_rng(0).standard_normal((2 * sources, _DRAWS))

        def slopes(noise: Floats) -> Floats:
            value = fitted + system.sigma * noise[len(system.scale) :]
            trial = Problem(system._replace(value=value, tether=tether), problem.trust)
            trial.minimise(LS, 1.0)
            return np.where(present, jacobians(trial)[:, self._entries], 0.0)

        found = np.where(present, jacobians(problem)[:, self._entries], 0.0)
        signal, centre = found**2 @ own, slopes(np.zeros(sources))
        squares = np.zeros(signal.shape)
        for draws in range(1, _DRAWS + 1):
            squares += (slopes(self._noise[:sources, draws - 1]) - centre) ** 2 @ own
            ratio = np.sqrt(signal / (squares / draws + 1e-300)) / _CLEAR
            margin = _MARGINS.get(draws, np.inf)
            if ((ratio > margin) | (ratio < 1 / margin)).all():
                break
        return np.vstack((ratio[:1], ratio)) > 1
