import pytest
from scipy.stats import chi2

from rdr_stream.estimation.chi_squared import chi_squared_limit


@pytest.mark.parametrize("chance", [0.1, 0.05, 1e-4])
def test_the_limit_is_scipys(chance):
    dofs = [*range(1, 200), 999, 5000, 37_421, 200_000]
    found = [chi_squared_limit(dof, chance) for dof in dofs]
    assert found == pytest.approx(chi2.isf(chance, dofs), rel=1e-11)
