"""The functions on lanes, against mpmath."""

import mpmath
import numba
import numpy as np
import pytest

from torchfrontier.core.compiled import special
from torchfrontier.core.compiled.lanes import vectors
from torchfrontier.core.compiled.packing import WIDTH


@numba.njit
def every_function(values, out):
    given, found = vectors(values), vectors(out)
    for row in range(len(given)):
        x = given[row]
        factor, exponent, mean = special.mills(x)
        found[0, row], found[1, row], found[2, row] = special.exp(x), special.expm1(x), special.log(abs(x))
        found[3, row], found[4, row], found[5, row] = special.log1p(abs(x)), special.log(factor) + exponent, mean


EXACT = [
    mpmath.exp,
    mpmath.expm1,
    lambda x: mpmath.log(abs(x)),
    lambda x: mpmath.log1p(abs(x)),
    lambda x: mpmath.log(mpmath.ncdf(x)) + x * x / 2,
    lambda x: x + mpmath.npdf(x) / mpmath.ncdf(x),
]


@pytest.mark.parametrize("number", range(len(EXACT)))
def test_they_keep_their_digits_from_zero_to_the_far_tails(number):
    sizes = np.geomspace(1e-12, 690 if number < 2 else 1e6, 12 * WIDTH)
    values, out = np.r_[-sizes, sizes].reshape(-1, WIDTH), np.zeros((6, 24, WIDTH))
    every_function(values, out)
    with mpmath.workdps(60):
        exact = [float(EXACT[number](mpmath.mpf(value))) for value in values.ravel()]
    np.testing.assert_allclose(
        out[number].ravel(), exact, rtol=1e-10 if number == 5 else 1e-14, atol=1e-15 * (number == 4)
    )


def test_nan_stays_nan():
    out = np.zeros((6, 1, WIDTH))
    every_function(np.full((1, WIDTH), np.nan), out)
    assert np.isnan(out).all()
