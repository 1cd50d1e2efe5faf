"""A user's own density, against the library's models of the same one and against brute force."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import optimize, stats
from support import FARMS, MINE, SCALES, close, draw, draw_by_row, frame, half_normal_density
from torch.special import log_ndtr

import torchfrontier as tfr

KEYS = {"entity": "firm", "time": "year"}


def exponential(residual, mask, p):
    ratio = p["sigma_v"] / p["sigma_u"]
    return log_ndtr(-residual / p["sigma_v"] - ratio) + residual / p["sigma_u"] + ratio**2 / 2 - p["sigma_u"].log()


def exponential_efficiency(residual, mask, p):
    z = -residual / p["sigma_v"] - p["sigma_v"] / p["sigma_u"]
    return (log_ndtr(z - p["sigma_v"]) - log_ndtr(z) - z * p["sigma_v"] + p["sigma_v"] ** 2 / 2).exp()


def new_errors(random, shape, p):
    return p["sigma_v"] * random.normal(*shape) + p["sigma_u"] * random.uniform(*shape).log()


EXPONENTIAL = tfr.custom_model(
    "normal_exponential", loglik=exponential, parameters=SCALES, efficiency=exponential_efficiency, simulate=new_errors
)


@pytest.mark.parametrize("cov_type", ["hessian", "opg", "robust", "cluster", "newey_west"])
@pytest.mark.parametrize("cost", [False, True])
def test_the_normal_exponential_density_gives_sfa(cov_type, cost):
    data = frame(draw_by_row(1, missing=0.1)[0])
    settings = {"formula": "y ~ x0 + x1", "data": data.assign(y=-data["y"]) if cost else data, "cost": cost, **KEYS}
    mine = tfr.fit(**settings, model=EXPONENTIAL, cov_type=cov_type)
    known = tfr.fit(**settings, model="sfa", distribution="exponential", cov_type=cov_type)
    close(mine.tidy(), known.tidy(), 1e-5)
    close([mine.loglik, mine.bic], [known.loglik, known.bic])
    close(mine.efficiency()["efficiency"], known.efficiency()["efficiency"], 1e-6)


def test_a_density_by_firm_gives_pitt_lee():
    def by_firm(residual, mask, p):
        v, u, periods = p["sigma_v"][..., 0], p["sigma_u"][..., 0], mask.sum(-1)
        total = v**2 + periods * u**2
        z = -u * residual.sum(-1) / (v * total.sqrt())
        noise = -periods / 2 * math.log(2 * math.pi) - (periods - 1) * v.log() - (residual**2).sum(-1) / (2 * v**2)
        return noise + math.log(2) - total.log() / 2 + z**2 / 2 + log_ndtr(z)

    panel = draw(missing=0.1, walk=0, eta=0)[0]
    mine, known = (
        tfr.custom_model("mine", loglik=by_firm, parameters=SCALES).fit(panel),
        tfr.estimator("pitt_lee").fit(panel),
    )
    for output in ("params", "std_errors", "loglik"):
        close(getattr(mine, output), getattr(known, output), 1e-5)


def test_every_kind_of_parameter_and_a_constant_in_the_datas_units():
    def mixture(residual, mask, p):
        wide = torch.distributions.Normal(p["shift"], 40.0, validate_args=False).log_prob(residual)
        narrow = torch.distributions.StudentT(p["df"], 0.0, p["sigma"], validate_args=False).log_prob(residual)
        return torch.logaddexp(p["share"].log() + wide, (1 - p["share"]).log() + narrow)

    random = np.random.default_rng(0)
    x = random.normal(size=1500)
    y = 3 * x + np.where(random.random(1500) < 0.3, random.normal(-90, 40, 1500), 5 * random.standard_t(4, 1500))
    kinds = {"sigma": "scale", "df": "positive", "share": "unit", "shift": "location"}
    fit = tfr.custom_model("mine", loglik=mixture, parameters=kinds).fit(
        tfr.Panel(y[None, :, None], x[None, :, None, None])
    )

    def misfit(p):
        residual = y - p[0] - p[1] * x
        return -np.log(
            p[4] * stats.norm.pdf(residual, p[5], 40) + (1 - p[4]) * stats.t.pdf(residual, p[3], 0, p[2])
        ).sum()

    found = optimize.minimize(misfit, [0, 3, 5, 4, 0.3, -90], method="Nelder-Mead", tol=1e-7, options={"maxiter": 9999})
    close(fit.params[0], found.x, 1e-4)
    close(fit.loglik, -found.fun)


@pytest.mark.parametrize("model", [MINE, EXPONENTIAL], ids=repr)
def test_the_wrong_skew_is_a_boundary_at_least_squares(model):
    panel = draw_by_row()[0]
    mirrored = tfr.Panel(-panel.y, panel.x)
    fit, known = model.fit(mirrored), tfr.estimator("sfa").fit(mirrored)
    assert (fit.status == tfr.Status.BOUNDARY).all() and (fit.params[:, -1] == 0).all()
    close(fit.params, known.params, 2e-3)  # half a percent of the residuals' standard deviation stands for zero
    close(fit.std_errors, known.std_errors, 1e-3)


def test_a_parameter_that_runs_away_and_a_density_that_is_nowhere_finite():
    def student(residual, mask, p):
        return torch.distributions.StudentT(p["df"], 0.0, p["sigma"], validate_args=False).log_prob(residual)

    data = frame(draw(1)[0]).assign(y=lambda table: np.random.default_rng(0).random(len(table)))
    model = tfr.custom_model("t", loglik=student, parameters={"sigma": "scale", "df": "positive"})
    with pytest.warns(tfr.FrontierWarning, match="no finite optimum.*runs to a limit"):
        tfr.fit("y ~ x0", data, **KEYS, model=model)
    broken = tfr.custom_model("t", loglik=lambda e, mask, p: (e * p["sigma"]).log(), parameters={"sigma": "scale"})
    with pytest.raises(tfr.DataError, match="not finite at any start"):
        tfr.fit("y ~ x0", data, **KEYS, model=broken)


def test_groups_bootstraps_and_summaries(farms):
    data = frame(draw_by_row(1, 60)[0]).assign(half=lambda table: table["firm"] % 2)
    mine, known = (
        tfr.fit("y ~ x0 + x1", data, **KEYS, by="half", **model)
        for model in ({"model": EXPONENTIAL}, {"model": "sfa", "distribution": "exponential"})
    )
    close(mine.params, known.params, 1e-5)
    close(mine[0].bootstrap(8).draws, known[0].bootstrap(8).draws, 1e-4)
    assert (mine[0].bootstrap(60, method="parametric").std_errors / mine[0].std_errors).between(0.6, 1.5).all()
    assert "normal_exponential" in str(mine.summary())
    silent = tfr.fit(data=farms, **FARMS, model=tfr.custom_model("mine", loglik=half_normal_density, parameters=SCALES))
    assert "pass efficiency=" in str(silent.summary()) and "Efficiency" not in str(silent.summary())


def test_it_can_be_sent_to_another_process():
    model = tfr.custom_model("mine", loglik=exponential, parameters=SCALES, cost=True, starts=2)
    assert pickle.loads(pickle.dumps(model)) == model


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"name": "sfa"}, "none of the library's models"),
        ({"loglik": None}, "loglik must be a function"),
        ({"parameters": {"sigma_v": "spread"}}, "Unknown kind of sigma_v"),
        ({"parameters": {"x0": "real"}}, "cannot name a parameter"),
        ({"initial": {"sigma": 1}}, "Unknown parameter in initial"),
        ({"initial": {"sigma_v": -1}}, "sigma_v must be between"),
        ({"start": 3}, "Did you mean 'starts'"),
        ({"loglik": lambda *arguments: exponential(*arguments).sum()}, r"gives \[\] for a residual"),
    ],
)
def test_mistakes_are_named(change, message):
    with pytest.raises(tfr.SpecificationError, match=message):
        tfr.custom_model(**{"name": "mine", "loglik": exponential, "parameters": SCALES} | change).fit(draw()[0])
