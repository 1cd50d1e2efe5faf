"""Every kind of derivative through a fit equals finite differences of refits, or is refused."""

import pytest
import torch
from support import COSTLY, close, draw_for, quick
from torch.autograd import forward_ad

import torchfrontier as tfr
from torchfrontier.core.options import changed_options
from torchfrontier.models.registry import MODELS
from torchfrontier.models.structural.model import Structural
from torchfrontier.simulation.plants import PlantDesign

VARIANTS = [
    ("pitt_lee", {"distribution": "gamma"}),
    ("bc92", {"distribution": "truncated_normal"}),
    ("kalman", {"dynamics": "stationary_ar1"}),
    ("kalman", {"dynamics": "drift", "method": "differences"}),
    ("css", {"method": "gls"}),
    ("kss", {"search": "continuous", "factors": 2}),
    ("ags", {"method": "nlgls"}),
]
FIRST_ORDER = {"als", "ags", "bayes_spline"}
QUICKEST = {"fe", "re", "bc92", "kss", "ags"}
ZERO, ONE, STEP = torch.zeros((), dtype=torch.float64), torch.ones((), dtype=torch.float64), 5e-4


def refits(estimator):
    """Some outputs of the fit, as a function of how far the data are moved in a fixed direction."""
    firms = 120 if estimator.name == "bc95" else 30  # whose mu is otherwise too weakly determined for differences
    panel, random = draw_for(estimator.name, 1, firms, missing=0.1, walk=0.06), tfr.Random("direction")
    dy, dx = 0.1 * random.normal(*panel.y.shape), 0.1 * random.normal(*panel.x.shape)

    def outputs(step):
        fit = estimator.fit(tfr.Panel(panel.y + step * dy, panel.x + step * dx, panel.mask))
        return torch.stack([fit.beta.sum(), fit.params[0, -1], fit.loglik.nan_to_num().sum(), fit.efficiency.nansum()])

    return outputs


def forward(function):
    return lambda at: torch.func.jvp(function, (at,), (ONE,))[1]


def differenced(function):
    return (function(ZERO + STEP) - function(ZERO - STEP)) / (2 * STEP)


def agree(actual, expected):
    assert ((actual - expected).abs() <= 2e-3 * expected.abs() + 1e-6).all(), (actual, expected)


def cases():
    for name, options in [*((name, {}) for name in MODELS), *VARIANTS]:
        estimator, slow = quick(name, **options), bool(options) or name in COSTLY or name not in QUICKEST
        label = "-".join([name, *map(str, changed_options(estimator).values())])
        yield pytest.param(estimator, marks=[pytest.mark.slow] * slow, id=label)


@pytest.mark.parametrize("estimator", list(cases()))
def test_forward_mode_and_second_derivatives(estimator):
    outputs = refits(estimator)
    agree(forward(outputs)(ZERO), differenced(outputs))
    second = torch.func.jacrev(torch.func.jacrev(outputs))
    if estimator.name in FIRST_ORDER:
        with pytest.raises(tfr.SpecificationError, match=f"{estimator.name} has derivatives up to order 1"):
            second(ZERO)
    else:
        agree(second(ZERO), differenced(forward(outputs)))


def test_every_way_of_asking_gives_the_same_derivatives():
    outputs = refits(quick("pitt_lee"))
    first, second = forward(outputs)(ZERO), forward(forward(outputs))(ZERO)
    with forward_ad.dual_level(), torch.no_grad():
        close(forward_ad.unpack_dual(outputs(forward_ad.make_dual(ZERO, ONE))).tangent, first)
    close(torch.func.grad(lambda at: outputs(at)[0])(ZERO), first[0])
    close(torch.autograd.functional.jacobian(outputs, ZERO), first)
    close(torch.func.hessian(outputs)(ZERO), second)
    close(torch.autograd.functional.hessian(lambda at: outputs(at)[2], ZERO), second[2])


def test_a_third_derivative_is_right_where_the_estimates_have_a_closed_form_and_is_otherwise_refused():
    second = forward(forward(refits(quick("css"))))
    agree(forward(second)(ZERO), differenced(second))
    with pytest.raises(tfr.SpecificationError, match="up to order 2, and one of order 3"):
        forward(forward(forward(refits(quick("pitt_lee")))))(ZERO)


def test_mapping_a_fit_over_data_points_to_the_batch_axis():
    with pytest.raises(tfr.SpecificationError, match="batch axis"):
        torch.vmap(refits(quick("fe")))(torch.zeros(2, dtype=torch.float64))


def test_the_structural_model_has_forward_derivatives_and_refuses_second_ones():
    plants = PlantDesign().draw(tfr.Random(0), 1, 300, 4).plants
    direction = 0.01 * tfr.Random(1).normal(*plants.cost.shape)

    def outputs(step):
        moved = plants._replace(cost=plants.cost * (step * direction).exp(), capital=plants.capital + step * direction)
        fit = Structural().fit(moved, (1, 1, 1))
        return torch.stack([fit.estimates.beta[0, 1], fit.scores.rental_price.nanmean()])

    agree(forward(outputs)(ZERO), differenced(outputs))
    with pytest.raises(tfr.SpecificationError, match="structural model has derivatives up to order 1"):
        forward(forward(outputs))(ZERO)
