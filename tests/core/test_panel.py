import numpy as np
import pytest
import torch
from support import draw

import torchfrontier as tfr

Y, X = torch.zeros(2, 3, 4), torch.zeros(2, 3, 4, 1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((Y[0], X[0]), r"y\[None\]"),
        ((Y, X[..., 0]), r"x\[\.\.\., None\]"),
        ((Y, X, torch.ones(3, 5).bool()), "mask must have y's shape"),
        ((Y, X, Y), "boolean"),
        ((Y[:0], X[:0]), "at least one member"),
        ((Y.half(), X.half()), "float64 or float32"),
        (([1.0], X), "not list"),
        ((Y, X.to("meta")), "one device"),
    ],
)
def test_a_malformed_panel_is_refused_with_the_remedy(arguments, message):
    with pytest.raises(tfr.DataError, match=message):
        tfr.Panel(*arguments)


def test_dtypes():
    assert tfr.Panel(np.zeros((1, 2, 3), int), np.zeros((1, 2, 3, 1), int)).dtype == torch.float64
    assert tfr.Panel(Y, X).dtype == torch.float32
    assert tfr.Panel(Y, X.double()).y.dtype == torch.float64


@pytest.mark.parametrize(
    ("device", "message"), [("mps", "no float64"), ("cuda:99", "not available"), ("gpu", "Unknown")]
)
def test_an_unusable_device_is_refused(device, message):
    with pytest.raises(tfr.SpecificationError, match=message):
        tfr.Panel(Y, X).to(device)


def test_errors_are_not_computed_from_data_that_changed_after_the_fit():
    panel, _ = draw()
    fit = tfr.estimator("fe").fit(panel)
    panel.y.normal_()
    with pytest.raises(tfr.DataError, match="changed in place"):
        _ = fit.std_errors
