import dataclasses

import numpy as np
import pytest

import torchfrontier as tfr
from torchfrontier.models.registry import MODELS


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("kalmann", {}, "Did you mean 'kalman'"),
        ("BC92", {}, "Did you mean 'bc92'"),
        ("css", {"degre": 1}, "Did you mean 'degree'"),
        ("bc92", {"distribution": "halfnormal"}, "Did you mean 'half_normal'"),
        ("fe", {"cov_type": "clustered"}, "Did you mean 'cluster'"),
        ("css", {"degree": 1.5}, "whole number"),
        ("css", {"degree": True}, "whole number"),
        ("kalman", {"trim": 7.5}, "between 0 and 0.49"),
        ("kalman", {"trim": float("nan")}, "between"),
        ("fe", {"cost": "no"}, "True or False"),
    ],
)
def test_a_wrong_name_or_option_is_refused(name, options, message):
    with pytest.raises(tfr.SpecificationError, match=message):
        tfr.estimator(name, **options)


def test_estimators_are_frozen_values():
    model = tfr.estimator("css", degree=np.int64(1))
    assert model == tfr.models.CSS(degree=1)
    assert type(model.degree) is int
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.degree = 2


def test_every_registered_model_is_exported():
    assert {getattr(tfr.models, name) for name in tfr.models.__all__} == set(MODELS.values())
