import mpmath
import pytest
import torch
from support import tensor

from torchfrontier.core.numerics import special

mpmath.mp.dps = 60
POINTS = [-1e4, -400.0, -150.0, -38.0, -9.0, -5.0, -1.0, 0.0, 0.5, 8.9, 9.0, 9.1, 40.0, 1e4]


def log_mills(z):
    return mpmath.log(mpmath.ncdf(z)) + mpmath.mpf(z) ** 2 / 2


@pytest.mark.parametrize("z", POINTS)
def test_log_mills_and_two_derivatives(z):
    point = tensor(z).requires_grad_()
    value = special.log_mills(point)
    (first,) = torch.autograd.grad(value, point, create_graph=True)
    (second,) = torch.autograd.grad(first, point)
    assert value.item() == pytest.approx(float(log_mills(z)), rel=1e-13)
    assert first.item() == pytest.approx(float(mpmath.diff(log_mills, z)), rel=1e-7)
    assert second.item() == pytest.approx(float(mpmath.diff(log_mills, z, 2)), rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-10), (torch.float32, 2e-4)])
@pytest.mark.parametrize("z", POINTS)
def test_moments_of_the_truncated_normal(z, dtype, tolerance):
    mean = z + mpmath.npdf(z) / mpmath.ncdf(z)
    assert special.truncated_mean(tensor(z, dtype)).item() == pytest.approx(float(mean), rel=tolerance)
    for shift in (1e-3, 0.7, 30.0):
        change = special.log_mills_change(tensor(z, dtype), tensor(shift, dtype)).item()
        assert change == pytest.approx(
            float(log_mills(z - mpmath.mpf(shift)) - log_mills(z)), rel=tolerance, abs=tolerance
        )


@pytest.mark.parametrize("probability", [0.005, 0.5, 0.975])
@pytest.mark.parametrize("z", POINTS)
def test_truncated_quantiles(z, probability):
    quantile = special.truncated_quantile(tensor(z), probability).item()
    assert float(1 - mpmath.ncdf(mpmath.mpf(z) - quantile) / mpmath.ncdf(z)) == pytest.approx(probability, rel=1e-8)
