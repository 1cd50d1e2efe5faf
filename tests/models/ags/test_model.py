"""The model's counts, options, hard cases and tables."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
import torch
from ags_oracle import Paper, airlines, jacobian
from linearmodels.iv import IVGMM
from pandas.testing import assert_frame_equal
from support import any_speed, close, frame

import torchfrontier as tfr
from torchfrontier.core.numerics import batching
from torchfrontier.core.optimise.gmm import Conditions
from torchfrontier.core.optimise.weighting import Weighting
from torchfrontier.models.ags.instruments import Products, moments
from torchfrontier.models.ags.starts import speed_starts

KEYS = {"entity": "firm", "time": "year", "model": "ags"}
FORMULA = "y ~ " + " + ".join(f"x{j}" for j in range(9))
SMALL = "y ~ x0 + x1"
NLGLS, OWN_SPEEDS = {"method": "nlgls"}, {"speed": "firm"}
VARIANTS = [
    {},
    {"instruments": "gmm2"},
    NLGLS,
    OWN_SPEEDS,
    NLGLS | OWN_SPEEDS,
    OWN_SPEEDS | {"time_effects": "dummies"},
]


@pytest.fixture
def data():
    return frame(airlines(k=2, gaps=True)[0])


@pytest.mark.parametrize(
    ("options", "instruments", "df"),
    [
        (NLGLS, None, {"hansen": 6, "conditional_moment": 11}),  # Table III has 9, with the seasonal dummies' lags
        ({}, 34, {"hansen": 12, "exogeneity": 11}),  # Table IV
        ({"instruments": "gmm2"}, 54, {"hansen": 32, "exogeneity": 11}),  # Table V
        (NLGLS | OWN_SPEEDS, None, {"hansen": 106, "conditional_moment": 11, "equal_speeds": 10}),  # Table AI
        (OWN_SPEEDS, 54, {"hansen": 22, "exogeneity": 11, "equal_speeds": 10}),  # Table AII
    ],
)
@pytest.mark.filterwarnings("ignore:.*The adjustment speed")
def test_counts_are_those_of_the_papers_tables(options, instruments, df):
    result = tfr.fit(FORMULA, frame(airlines(gaps=True)[0]), **KEYS, **options)
    assert {name: test.df for name, test in result.tests.items()} == {"slopes": 9, "equal_inefficiency": 10, **df}
    summary = " ".join(str(result.summary()).split())
    assert all(f"{test.null}: chi2({test.df}) = {test.statistic:.2f}" in summary for test in result.tests.values())
    assert ("bandwidth=1" in summary) == ("efficient GMM" in summary) == bool(instruments)
    assert (f"Instruments {instruments}," in summary) == ("Log-likelihood" not in summary) == bool(instruments)


def test_without_regressors_the_model_is_linear_and_equals_linearmodels():
    panel, _ = airlines(k=0, response=0.0)
    z = panel.y.roll(1, -1)[..., None] + 0.05 * tfr.Random(1).normal(1, 11, 46, 2)
    panel = tfr.Panel(panel.y, panel.x, z=z)
    fit, paper = (
        tfr.estimator("ags", instruments="~ z0 + z1", instrument_lags=0, bandwidth=0).fit(panel),
        Paper(panel, 2),
    )
    instruments = np.hstack([paper.lag(paper.z, 0), paper.lag(paper.y, 2)])
    peer = IVGMM(paper.lag(paper.y, 0), np.hstack([paper.time, paper.d]), paper.lag(paper.y, 1), instruments).fit()
    rho = 1 - peer.params.iloc[-1]
    close(fit.params[0], [peer.params.iloc[0] / rho, rho])
    close(fit.long_run.estimate[0], (peer.params[1:-1].max() - peer.params[1:-1]) / rho)
    close([float(part) for part in fit.tests["hansen"]], [peer.j_stat.stat, peer.j_stat.df, peer.j_stat.pval])


@pytest.mark.parametrize("options", [{}, {"instruments": "gmm2"}, NLGLS], ids=str)
def test_clustered_errors_equal_a_dense_sandwich(options):
    panel, _ = airlines(k=2, gaps=True)
    paper = Paper(panel, 1 if options is NLGLS else 2)
    dense = paper.nlgls() if options is NLGLS else paper.gmm(crossed=bool(options))
    slope = jacobian(paper.residuals, dense.theta)
    influence, residuals = dense.cov @ (dense.weights @ slope).T @ dense.weights, paper.residuals(dense.theta)
    by_firm = (influence[:4] * (residuals - paper.d @ np.linalg.lstsq(paper.d, residuals)[0])) @ paper.d
    fit = tfr.estimator("ags", cov_type="cluster", **options).fit(panel)
    close(fit.std_errors[0].numpy() / np.sqrt((by_firm**2).sum(1) * 11 / 10), 1, 1e-5)


def outputs(fit, firms=slice(None)):
    by_firm = [part[:, firms] for part in (*fit.long_run, *fit.speeds)]
    return torch.cat(
        [fit.params, fit.std_errors, *by_firm, *(torch.stack(test, -1) for test in fit.tests.values())], -1
    )


@pytest.mark.parametrize("options", VARIANTS, ids=str)
def test_neighbours_padding_blocks_and_sign_change_nothing(options, monkeypatch):
    panel, _ = airlines(2, 6, 40, k=2, gaps=True, response=0.0)
    estimator = tfr.estimator("ags", **options)
    expected = estimator.fit(panel[1])
    y, x = (torch.full((3, 8, 45, *part.shape[3:]), torch.nan).double() for part in (panel.y, panel.x))
    y[1:, 1:7, 3:43], x[1:, 1:7, 3:43] = -panel.y.masked_fill(~panel.mask, torch.nan), -panel.x
    monkeypatch.setattr(
        batching, "_CPU_NUMBERS", {"copies": 2**23, "chunk": 10**7, "recursion": 10**7, "block": 1, "tile": 1500}
    )
    with torch.device("meta"):
        fit = dataclasses.replace(estimator, cost=True).fit(tfr.Panel(y, x, ~y.isnan()))
        found, short_run = outputs(fit, slice(1, 7)), fit.short_run
    assert fit.status.tolist() == [tfr.Status.INVALID_DATA, 0, 0]
    assert found[0].isnan().all()
    if "trend" in fit.param_names:
        found[:, 2] *= -1
        close(fit.output_loss.estimate[2, 1:7], expected.output_loss.estimate[0], 1e-5)
    close(found[2], outputs(expected)[0], 1e-5)
    close(short_run[2, 1:7, 3:43], expected.short_run[0], 1e-5)


@pytest.mark.parametrize("options", [*VARIANTS[1:], {"instruments": "~ z0 + z1 + z2"}], ids=str)
def test_gradients_equal_finite_differences(options):
    panel, truth = airlines(1, 6, 40, k=2, gaps=True, response=0.0)
    tensors, random = [panel.y, panel.x, truth.x[..., :3]], tfr.Random(1)
    directions = [0.03 * random.normal(*part.shape) for part in tensors]

    def total(step):
        y, x, z = (part + step * direction for part, direction in zip(tensors, directions, strict=True))
        fit = tfr.estimator("ags", **options).fit(tfr.Panel(y, x, panel.mask, z=z))
        return fit.params.sum() + fit.efficiency.nanmean()

    step = torch.zeros((), dtype=torch.float64, requires_grad=True)
    close(torch.autograd.grad(total(step), step)[0], (total(1e-4) - total(-1e-4)) / 2e-4, 2e-3)


def test_the_lowest_of_several_minima_is_found():
    """Random moments have them often. A fine grid of least-squares fits is the judge."""
    (now, before), speeds = tfr.Random(0).normal(2, 300, 7, 4), np.linspace(-0.5, 2, 251)
    columns = now.numpy()[:, None] - (1 - speeds)[:, None, None] * 2 * before.numpy()[:, None]
    profile = np.linalg.qr(columns, mode="r")[..., -1, -1] ** 2
    valleys = (np.diff(np.sign(np.diff(profile))) > 0).sum(-1)
    assert (valleys > 1).sum() > 30

    both, free = torch.cat([now, 2 * before], -1), torch.ones(300, 4, dtype=torch.bool)
    step = Conditions(moments).minimise(
        Products(now, 2 * before[:, None], None),
        Weighting.of(torch.eye(7).double().expand(300, 7, 7)[:, :, None]),
        speed_starts(both.mT @ both, free, free[:, 0]),
        free,
    )
    # Two valleys that are less than two nodes of the starting grid apart may be taken for one.
    lowest, beside = step.criterion.numpy() <= profile.min(-1) + 1e-9, speeds[profile.argmin(-1)]
    assert lowest.mean() > 0.95
    assert (lowest | (abs(step.params[:, -1].numpy() - beside) < 0.35)).all()


@any_speed
def test_own_instruments_are_named_by_the_table(data):
    default = tfr.fit(SMALL, data, **KEYS)
    renamed = data.assign(a=np.exp(data["x0"]), b=1e6 * (data["x1"] - data["x0"]), region=data["firm"] % 2)
    own = tfr.fit(SMALL, renamed, **KEYS, instruments="~ log(a) + b + region")
    assert_frame_equal(own.tidy(), default.tidy(), rtol=1e-6)
    exact = tfr.fit(SMALL, frame(airlines(k=2, response=0.0)[0]), **KEYS, instruments=["x0", "x1"], instrument_lags=0)
    assert "hansen" not in exact.tests
    assert tfr.fit(SMALL, data, **KEYS, instrument_lags=1, output_lag=None).nobs > default.nobs


def test_rows_count_only_with_their_lags_but_all_are_scored(data):
    data = data[(data["firm"] != 3) | (data["year"] == 2005)].query("firm != 4 or 2010 < year < 2014")
    holed = data.assign(x0=data["x0"].mask(data["year"] == 2020))
    seen = set(zip(*holed.dropna()[["firm", "year"]].to_numpy().T, strict=True))
    for options, lags in (({}, 2), (NLGLS, 1)):
        result = tfr.fit(SMALL, holed, **KEYS, **options)
        assert result.nobs == sum(all((firm, year - lag) in seen for lag in range(lags + 1)) for firm, year in seen)
        assert f"{len(seen)} rows, 11 firms, unbalanced" in str(result.summary())
        scores, lone = result.efficiency(), data[data["firm"] == 3].iloc[0]
        assert len(scores) == len(seen)
        level = lone["y"] - result.params[:3] @ [lone["x0"], lone["x1"], 6]
        close(scores.loc[scores["firm"] == 3, "effect"], [level])
        assert result.long_run()["std_error"].notna().all()
    firms = len({firm for firm, year in seen if (firm, year - 1) in seen})
    assert result.bic - result.aic == pytest.approx((4 + 2 * firms) * (np.log(result.nobs) - 2))
    with pytest.warns(tfr.FrontierWarning, match="adjustment speed of"):
        speeds = tfr.fit(SMALL, holed, **KEYS, **OWN_SPEEDS).speeds()
    assert speeds.loc[speeds["rho"].isna(), "firm"].tolist() == [3, 4]


@any_speed
def test_short_firms_take_the_pooled_variance_when_one_would_be_fitted_exactly():
    panel, _ = airlines(1, 60, 30, k=2)
    data = frame(panel).query("firm < 10 or year < 2003")
    result = tfr.fit(SMALL, data, **KEYS, **NLGLS)
    assert result.status == tfr.Status.CONVERGED
    assert "50 firms took the pooled variance" in " ".join(str(result.summary()).split())
    long = tfr.fit(SMALL, data.query("firm < 10"), **KEYS, **NLGLS)
    assert (abs(result.params - long.params)[:3] < 2 * long.std_errors[:3]).all()


@pytest.mark.parametrize("options", [{}, NLGLS])
def test_data_without_shocks_end_on_a_boundary(options):
    panel, truth = airlines(k=2)
    static = 0.3 * panel.x.sum(-1) + 0.01 * torch.arange(1, 47).double() + truth.effect
    decaying = static + tfr.Random(1).normal(1, 11, 1) * 0.8 ** torch.arange(46).double()
    fit = tfr.estimator("ags", **options).fit(tfr.Panel(torch.cat([static, decaying]), panel.x.expand(2, -1, -1, -1)))
    assert (fit.status == tfr.Status.BOUNDARY).all()
    close(fit.params, [[0.3, 0.3, 0.01, 1.0], [0.3, 0.3, 0.01, 0.2]])
    close(fit.std_errors, [[0, 0, 0, np.nan], [0, 0, 0, 0]])
    close(fit.effect, truth.effect.expand(2, -1, 46))
    assert fit.tests["hansen"].pvalue.isnan().all()
    assert "fits the data exactly" in str(tfr.fit(SMALL, frame(fit.panel), **KEYS, **options).summary())


@pytest.mark.parametrize(("rho", "meaning"), [(1.5, "above 1.*overshoots"), (-0.03, "not above 0.*no long-run level")])
def test_a_speed_outside_the_unit_interval_is_explained(rho, meaning):
    data = frame(airlines(k=2, rho=rho, noise=0.0, response=0.0)[0])
    with pytest.warns(tfr.FrontierWarning, match=meaning):
        result = tfr.fit(SMALL, data, **KEYS, **NLGLS)
    assert result.converged
    assert result.params["rho"] == pytest.approx(rho, abs=0.1)
    assert "The adjustment speed rho is" in str(result.summary())


def test_time_dummies_absorb_any_path_of_the_frontier():
    panel, _ = airlines(1, 30, 40, k=2, gaps=True, response=0.0)
    moved = tfr.Panel(panel.y + tfr.Random(1).normal(40), panel.x, panel.mask)
    for options in ({}, NLGLS, NLGLS | OWN_SPEEDS):
        fit, other = map(tfr.estimator("ags", time_effects="dummies", **options).fit, (panel, moved))
        close(other.params, fit.params, 1e-6)
        close(other.short_run, fit.short_run, 1e-6)
        trend = tfr.estimator("ags", **options).fit(panel)
        assert (fit.short_run - trend.short_run).abs().nanmean() < 0.015
        assert ((fit.params[:, -1] - trend.params[:, -1]).abs() < trend.std_errors[:, -1]).all()
    with pytest.raises(tfr.SpecificationError, match="linear trend"):
        _ = fit.output_loss


def test_tables_have_a_row_for_each_firm_also_by_group(data):
    data = data.assign(firm="firm " + data["firm"].astype(str))
    result = tfr.fit(SMALL, data.sample(frac=1, random_state=0), **KEYS)
    long_run, scores = result.long_run().set_index("firm"), result.efficiency().groupby("firm")["efficiency"].first()
    close(np.exp(-long_run["inefficiency"]), scores[long_run.index])
    close(result.speeds(level=0.9).iloc[4, 1:].astype(float), result.tidy(level=0.9).iloc[-1, [0, 1, 4, 5]])
    trend, rho = result.params[["trend", "rho"]]
    close(result.output_loss()["output_loss"], (1 - rho) * trend / rho)
    path = result.short_run()
    assert path.index.equals(result.efficiency().index)
    close(path["long_run"], long_run.loc[path["firm"], "inefficiency"])

    both = pd.concat([data.assign(sector="a"), data.query("firm > 'firm 3'").assign(sector="b")], ignore_index=True)
    grouped = tfr.fit(SMALL, both, **KEYS, by="sector")
    assert_frame_equal(grouped.long_run().query("sector == 'a'").iloc[:, 1:], result.long_run(), rtol=1e-6)
    assert len(grouped.speeds()) == 17
    assert grouped.short_run().index.equals(both.index)


def test_bootstrap_intervals_for_efficiency_are_about_as_wide_as_the_delta_methods():
    result = tfr.fit(SMALL, frame(airlines(1, 20, 60, k=2)[0]), **KEYS)
    limits = result.bootstrap(200).efficiency().groupby("firm").first()
    assert ((limits["lower"] <= limits["efficiency"]) & (limits["efficiency"] <= limits["upper"])).all()
    ratio = np.log(limits["upper"] / limits["lower"]) / (2 * 1.96 * result.long_run()["std_error"])
    assert 0.8 < ratio.median() < 1.6


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (SMALL + " + year", {}, "year changes only in step with time.*the model has a trend"),
        (SMALL + " + C(year)", {}, "once the firm and time effects are removed"),
        (SMALL + " + firm", {}, "firm changes only in step with time"),
        (SMALL + " + I(year > 2020)", {"time_effects": "dummies"}, "alike in all firms.*time dummies"),
        (SMALL + " + I(year == 2000)", {}, "only in periods that serve as lags"),
        (SMALL, {"instruments": "~ x0", "instrument_lags": 0}, "fewer instruments than parameters"),
        (SMALL, {"instruments": "gmm3"}, "Unknown instruments 'gmm3'"),
        (SMALL, {"instruments": "~ price"}, "Unknown column 'price'"),
        (SMALL, NLGLS | {"bandwidth": 2}, "bandwidth belongs to method='gmm'"),
        (SMALL, OWN_SPEEDS | {"instruments": "gmm1"}, "Use instruments='gmm2'"),
        (SMALL, OWN_SPEEDS | {"cov_type": "cluster"}, "Use cov_type='newey_west'"),
        (SMALL, {"output_lag": 1}, "output_lag must be between 2"),
    ],
)
def test_mistakes_are_explained(data, formula, options, message):
    with pytest.raises(tfr.FrontierError, match=message):
        tfr.fit(formula, data, **KEYS, **options)


def test_too_little_data_or_too_many_speeds_are_refused(data):
    with pytest.raises(tfr.DataError, match="observed in the 2 periods before it"):
        tfr.fit(SMALL, data.query("year < 2003"), **KEYS)
    with pytest.raises(tfr.SpecificationError, match="at most 1,000 firms"):
        tfr.estimator("ags", **OWN_SPEEDS).fit(airlines(1, 1001, 8, k=1)[0])
