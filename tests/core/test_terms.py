"""Options that name variables, through a model small enough to check against least squares."""

from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.formula.api as smf
import torch
from support import close

import torchfrontier as tfr
from torchfrontier.core.likelihood import LikelihoodEstimator
from torchfrontier.core.numerics.linalg import cross_products
from torchfrontier.core.optimise.lbfgs import Bounds
from torchfrontier.core.optimise.maximisation import search_status
from torchfrontier.core.optimise.search import Start
from torchfrontier.core.parameters import Parameter
from torchfrontier.core.records import Prediction, Solution
from torchfrontier.core.statistics import SufficientStatistics
from torchfrontier.core.terms import Covariates, Terms

KEYS = {"entity": "id", "time": "season"}


@dataclass(frozen=True, kw_only=True)
class Regression(LikelihoodEstimator):
    """A normal regression in which some terms belong to a parameter."""

    shift: Covariates = "~ 1"
    name = _title = "regression"

    def _parameters(self):
        return Parameter("shift", "location", terms=Terms.of(self.shift)), Parameter("log_sigma", "log_scale")

    def _requirements(self, pattern, k):
        return []

    def _scan(self, sample):
        return SufficientStatistics(cross_products(sample.variables), series=sample.variables.mT)

    def _loglik_terms(self, residual, pattern, own):
        errors = (residual - own["shift"]) / own["log_sigma"].exp()
        return pattern.observed(-0.5 * (np.log(2 * np.pi) + errors.square()) - own["log_sigma"])

    def _summarise(self, problem):
        return problem.statistics.series.mT, problem.designs, problem.pattern

    def _objective(self, point, summary):
        variables, designs, pattern = summary
        layout = self._layout(variables.shape[1] - 1)
        residual = variables[:, -1] - (point[:, layout.slopes, None, None] * variables[:, :-1]).sum(1)
        return self._loglik_terms(residual, pattern, layout.ancillary_values(point, designs)).sum((1, 2))

    def _rounding(self, point, summary):
        return 1e-11 * summary[2].nobs

    def _maximise(self, search, usable):
        zero = torch.zeros(len(usable), self._layout(search.data[0].shape[1] - 1).size).double()
        return search.run(Start(zero, Bounds(zero - 1e3, zero + 1e3), usable)), zero == 0

    def _solution(self, outcome, summary):
        never, nobs = outcome.point.isinf(), summary[2].nobs
        status = search_status(outcome.converged, never)
        return Solution(outcome.point, never, ~never, outcome.value, nobs, nobs * 0, status, outcome.iterations)

    def _predict(self, residual, pattern, own):
        return Prediction(own["shift"], residual * 0)


def test_coefficients_and_errors_come_back_in_the_units_of_the_table(farms):
    farms = farms.assign(far=farms["wage"] + 1e6)
    farms.loc[3, "far"] = np.nan
    # The model has no intercept to take up the means.
    formula = "center(log(goutput)) ~ center(log(size))"
    results = tfr.fit(formula, farms, **KEYS, by="region", model=Regression(shift="far + bimas"))
    for region, result in results.items():
        rows = farms[farms["region"] == region].dropna()
        peer = smf.ols("center(np.log(goutput)) ~ far + bimas + center(np.log(size))", rows).fit()
        names = {name: f"shift:{name}" for name in peer.params.index} | {"center(np.log(size))": "center(log(size))"}
        close(result.params[list(names.values())] / peer.params.to_numpy(), 1, 1e-5)
        close(result.std_errors[list(names.values())] / peer.bse.to_numpy(), (peer.df_resid / peer.nobs) ** 0.5, 1e-5)
        close([result.loglik, result.params["log_sigma"]], [peer.llf, np.log(peer.ssr / peer.nobs) / 2])
        assert result.estimator.shift == "~ far + bimas"
    assert "d_far" in result.influence("shift:far")
    assert result.bootstrap(5).std_errors.gt(0).all()
    assert results.influence("log_sigma").index.equals(farms.index.drop(3))


@pytest.mark.parametrize(
    ("shift", "message"),
    [
        ("wage + I(2 * wage)", r"In shift, I\(2 \* wage\) is collinear with wage"),
        ("y ~ wage", "without a response"),
        ("wages", "Did you mean 'wage'"),
        ("open(wage)", "The option shift is not valid"),
    ],
)
def test_a_bad_formula_is_refused(farms, shift, message):
    with pytest.raises(tfr.FrontierError, match=message):
        tfr.fit("log(goutput) ~ log(size)", farms, **KEYS, model=Regression(shift=shift))


@pytest.mark.parametrize(("shift", "message"), [("~ age", "such as '~ z0 \\+ z1'"), ("~ z1", "z has 1 column")])
def test_on_tensors_columns_are_named_by_position(shift, message):
    values = torch.rand(1, 5, 4, 3, generator=torch.Generator().manual_seed(0))
    panel = tfr.Panel(values[..., 0], values[..., 1:2], z=values[..., 2:])
    assert Regression(shift="~ z0 - 1").fit(panel).param_names == ["x0", "shift:z0", "log_sigma"]
    with pytest.raises(tfr.SpecificationError, match=message):
        Regression(shift=shift).fit(panel)
