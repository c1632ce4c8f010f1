import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import norm

from rdr_stream.estimation.losses import LOSSES, METHODS
from tests.support.reference_solvers import RHO

EFFICIENCY = dict.fromkeys(LOSSES, 0.950) | {
    "ls": 1.0,
    "correntropy": 0.945,
    "qwls": 0.945,
    "lorentzian": 0.946,
    "hampel": 0.946,
    "contaminated_normal": 0.955,
}
R = np.linspace(-12, 12, 241) + 0.013  # Off the corners of Huber's and Hampel's.
each_loss = pytest.mark.parametrize("loss", LOSSES.values(), ids=LOSSES)


def test_there_are_twelve_losses_and_the_two_stepwise_methods():
    assert set(METHODS) == {"sim", "som", *RHO}
    assert len(RHO) == 12


@each_loss
def test_rho_is_the_published_one_but_for_scale_and_offset(loss):
    published = RHO[loss.name](R, np) - RHO[loss.name](np.zeros(1), np)
    np.testing.assert_allclose(loss.rho(R) / loss.rho(R)[0], published / published[0], atol=1e-10)


@each_loss
def test_psi_and_curvature_are_the_derivatives(loss):
    for function, derivative in ((loss.rho, loss.psi), (loss.psi, loss.curvature)):
        slope = (function(R + 1e-5) - function(R - 1e-5)) / 2e-5
        np.testing.assert_allclose(derivative(R), slope, atol=1e-7)


@each_loss
def test_efficiency_at_the_normal_by_quadrature(loss):
    def mean(function):
        corners = [1.345, 1.35, 2.7, 4.68, 5.4]
        weighed = quad(lambda r: function(r) * np.exp(-r * r / 2), 0, 10, points=corners)[0]
        return 2 * norm.pdf(0) * weighed

    efficiency = mean(loss.curvature) ** 2 / mean(lambda r: loss.psi(r) ** 2)
    assert efficiency == pytest.approx(EFFICIENCY[loss.name], abs=6e-4)
    assert loss.efficiency == pytest.approx(efficiency, abs=1e-4)


@each_loss
def test_weights_fall_from_one_and_stay_finite(loss):
    # The descent's safe step rests on weights that never rise.
    r = np.r_[0, np.logspace(-9, 300, 2000)]
    weights = loss.weights(r)
    assert weights[0] == pytest.approx(1)
    assert (np.diff(weights) <= 1e-12).all() and (weights >= 0).all()
    assert np.isfinite([loss.rho(r), loss.curvature(r)]).all()
