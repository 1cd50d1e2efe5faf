"""Options that name variables, through a model small enough to check against least squares."""

from dataclasses import dataclass

import numpy as np
import pytest
import statsmodels.formula.api as smf
import torch
from support import close

import torchfrontier as tfr
from torchfrontier import extend

KEYS = {"entity": "id", "time": "season"}


@dataclass(frozen=True, kw_only=True)
class Regression(extend.LikelihoodEstimator):
    """A normal regression in which some terms belong to a parameter."""

    shift: extend.Covariates = "~ 1"
    name = "regression"
    info = extend.ModelInfo(title="Regression", criterion="ml")

    def parameters(self, k):
        shift = extend.Parameter("shift", "location", terms=extend.Terms.of(self.shift))
        return extend.Layout(False, k, (shift, extend.Parameter("log_sigma", "log_scale")))

    def loglik_terms(self, at):
        errors = (at.values - at.params["shift"]) / at.params["log_sigma"].exp()
        return at.pattern.observed(-0.5 * (np.log(2 * np.pi) + errors.square()) - at.params["log_sigma"])

    def estimate(self, problem):
        return extend.maximise(FromZero(self), problem, self)

    def predict(self, at):
        return extend.Prediction(at.params["shift"], at.values * 0)


@dataclass
class FromZero(extend.Maximisation):
    model: Regression

    def data(self, problem):
        return problem.sample

    def loglik(self, point, sample):
        layout = self.model.parameters(sample.variables.shape[1] - 1)
        params = layout.ancillary_values(point, sample.designs)
        at = extend.Residuals(sample.residual(point[:, layout.slopes]), sample.pattern, params, None)
        return self.model.loglik_terms(at).sum((1, 2))

    def bounds(self, point, sample):
        return extend.Bounds(torch.full_like(point, -1e3), torch.full_like(point, 1e3))

    def highest(self, search, usable):
        zero = torch.zeros(len(usable), self.model.parameters(search.data.variables.shape[1] - 1).size).double()
        return self.end(search.run(extend.Start(zero, self.bounds(zero, search.data), usable)), search.data)

    def solution(self, result, sample):
        solution = extend.Solution.of(result.point, sample.nobs, result.value)
        return solution._replace(status=extend.search_status(result.converged, solution.at_zero))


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
