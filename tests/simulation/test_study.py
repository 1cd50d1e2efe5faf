import dataclasses
import io

import numpy as np
import pandas as pd
import pytest
import torch
from pandas.testing import assert_frame_equal
from scipy import stats
from support import BY_ROW, COSTLY, close, quick

import torchfrontier as tfr
from torchfrontier.models.registry import MODELS
from torchfrontier.simulation.correlation import ranks

SMALL = {"n_firms": 8, "n_periods": 7, "replications": 60}


class Recorded:
    """A design with gaps, in which every tenth replication is singular, that keeps what it drew."""

    def __init__(self, cost=False):
        self.cost, self.drawn = cost, None

    def __call__(self, random, batch, firms, periods):
        x, mask = random.normal(batch, firms, periods, 2), random.uniform(batch, firms, periods) > 0.15
        x[::10, ..., 1] = x[::10, ..., 0]
        effect = (1 if self.cost else -1) * (
            random.normal(batch, firms, 1) + 0.2 * random.normal(batch, firms, periods).cumsum(-1)
        ).abs()
        y = x @ torch.tensor([1.0, -2.0]).double() + effect + 0.3 * random.normal(batch, firms, periods)
        drawn = tfr.Draw(y, x, beta=[1, -2], effect=effect, mask=mask, cost=self.cost, one_sided=True)
        self.drawn = drawn if batch > 1 else self.drawn
        return drawn


@pytest.mark.parametrize(("cost", "efficiency"), [(False, "relative"), (True, "relative"), (True, "absolute")])
@pytest.mark.parametrize("model", ["fe", "css"])
def test_metrics_equal_a_loop_over_replications(model, cost, efficiency):
    design = Recorded(cost)
    study = tfr.simulate(design, estimators=model, coverage=True, level=0.8, efficiency=efficiency, **SMALL)
    rows = []
    for index in (index for index in range(60) if index % 10):
        y, x, effect, mask = (getattr(design.drawn, name)[index].numpy() for name in ("y", "x", "effect", "mask"))
        firm, year = mask.nonzero()
        data = pd.DataFrame({"firm": firm, "year": year, "y": y[mask], "a": x[mask][:, 0], "b": x[mask][:, 1]})
        result = tfr.fit("y ~ a + b", data, entity="firm", time="year", model=model, cost=cost)
        scores, limits, effect = result.efficiency(), result.conf_int(level=0.8), pd.Series(effect[mask])
        advantage = -effect if cost else effect
        truth = np.exp(advantage - (advantage.groupby(year).transform("max") if efficiency == "relative" else 0))
        true_deviation, deviation = (
            values - values.groupby(year).transform("mean") for values in (effect, scores["effect"])
        )
        rows.append(
            {
                "mse_beta": ((result.params - [1, -2]) ** 2).sum(),
                "mse_effect": ((deviation - true_deviation) ** 2).sum() / (true_deviation**2).sum(),
                "mse_efficiency": ((scores["efficiency"] - truth) ** 2).sum() / (truth**2).sum(),
                "pearson": stats.pearsonr(scores["efficiency"], truth)[0],
                "spearman": stats.spearmanr(scores["efficiency"], truth)[0],
                "bias_x1": result.params["b"] + 2,
                "coverage_x0": float(limits.loc["a", "lower"] <= 1 <= limits.loc["a", "upper"]),
            }
        )
    expected, row, each = pd.DataFrame(rows), study.table().loc[model], study.replications().loc[model]
    close(each[expected.columns].dropna(), expected)
    close(row[expected.columns], expected.mean())
    close(row[expected.columns + "_se"], expected.sem())
    close(row["variance_x1"], expected["bias_x1"].var())
    assert row["variance_x1_se"] == pytest.approx(((expected["bias_x1"] - row["bias_x1"]) ** 2).sem(), rel=0.1)
    assert row[["replications", "failed", "singular"]].tolist() == [60, 6, 6]
    assert (each["status"][::10] == tfr.Status.SINGULAR).all()
    assert "singular" in str(study.summary())


def test_ranks_share_ties_as_scipy_does():
    rng = np.random.default_rng(0)
    values, mask = (
        rng.integers(1, 40, (30, 700)) / 7 + (rng.random((30, 700)) < 0.5) * rng.random((30, 700)),
        rng.random((30, 700)) < 0.8,
    )
    values[0] = 1
    close(ranks(torch.tensor(values), None) + 1, stats.rankdata(values, axis=1), 0)
    masked = ranks(torch.tensor(values), torch.tensor(mask)).numpy() + 1
    close(masked[mask], stats.rankdata(np.where(mask, values, np.inf), axis=1)[mask], 0)


def test_the_papers_protocol_correlates_one_truth_with_average_scores():
    seen = []

    class Spy(tfr.models.FixedEffects):
        def fit(self, panel):
            seen.append((panel, super().fit(panel)))
            return seen[-1][1]

    def design(random, batch, firms, periods):
        x, effect = random.normal(batch, firms, periods, 1), random.normal(batch, firms, 1)
        return tfr.Draw(effect + random.normal(batch, firms, periods), x, beta=[0], effect=effect)

    row = (
        tfr.simulate(design, estimators=Spy(), protocol="paper", n_firms=8, n_periods=7, replications=900)
        .table()
        .loc["fe"]
    )
    ((panel, fit),) = seen
    effects = panel.y.mean((0, 2))  # within 0.013 of the truth, if that is the same in each replication
    assert (panel.y - effects[:, None]).std() == pytest.approx(1, abs=0.02)
    assert row["pearson"] == pytest.approx(stats.pearsonr(effects.exp(), fit.efficiency.mean((0, 2)))[0], abs=2e-3)
    assert 0 < row["pearson_se"] < 2e-3


@pytest.mark.parametrize("protocol", ["redraw", "paper"])
def test_numbers_do_not_depend_on_the_memory_budget(protocol):
    def study(memory):
        return tfr.simulate(
            "dks5",
            estimators=["css", "kalman"],
            n_firms=8,
            n_periods=7,
            replications=1230,
            protocol=protocol,
            memory=memory,
        )

    ample, tight = study(1), study(0.0007)
    assert_frame_equal(tight.table(), ample.table(), rtol=1e-7)
    assert_frame_equal(tight.replications(), ample.replications(), rtol=1e-6)


def test_a_replication_does_not_depend_on_the_rest_of_the_study():
    alone = tfr.simulate("kss3", estimators="fe", **SMALL)
    grid = tfr.simulate(["dks1", "kss3"], estimators=["css", "fe"], n_firms=[9, 8], n_periods=7, replications=150)
    assert grid.table().index.names == ["design", "n_firms", "estimator"]
    assert_frame_equal(grid.replications().sort_index().loc["kss3", 8, "fe"][:60], alone.replications().loc["fe"])
    assert not tfr.simulate("kss3", estimators="fe", seed=1, **SMALL).table().equals(alone.table())


def test_every_registered_model_can_be_an_estimator():
    names = [name for name in MODELS if name not in COSTLY and name not in BY_ROW]  # those have a study of their own
    models = {name: quick(name) for name in names}
    table = tfr.simulate("dks4", estimators=models, n_firms=20, n_periods=10, replications=20, coverage=True).table()
    assert list(table.index) == names
    assert (table["failed"].drop("dynamic") == 0).all()  # twenty firms may show no skew, and it then has no optimum
    assert table[["mse_beta", "mse_efficiency", "pearson", "spearman", "coverage_x0"]].notna().all(axis=None)


def test_a_chosen_dimension_is_averaged():
    class Choosing(tfr.models.FixedEffects):
        def estimate(self, *arguments):
            solution = super().estimate(*arguments)
            return solution._replace(dimension=1 + (solution.params[:, 0] > 0))

    study = tfr.simulate("dks1", estimators={"chooser": Choosing(), "plain": "fe"}, **SMALL)
    chosen = study.replications().loc["chooser", "dimension"]
    assert set(chosen) == {1, 2}
    close(study.table()["dimension"], [chosen.mean(), np.nan])


def test_scores_without_a_correlation_are_counted():
    def no_inefficiency(random, batch, firms, periods):
        x, effect = random.normal(batch, firms, periods, 1), 1e-3 * random.normal(batch, firms, 1)
        return tfr.Draw(random.normal(batch, firms, periods), x, beta=[0], effect=effect)

    row = tfr.simulate(no_inefficiency, estimators="pitt_lee", **SMALL).table().loc["pitt_lee"]
    assert row["constant_scores"] == row["boundary"] > 10
    assert np.isfinite(row["pearson"])


def test_running_out_of_memory_shrinks_the_batch():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Hungry(tfr.models.FixedEffects):
        most: int = 0

        def fit(self, panel):
            if len(panel) > self.most:
                raise torch.OutOfMemoryError
            return super().fit(panel)

    assert_frame_equal(
        *(tfr.simulate("dks2", estimators={"fe": model}, **SMALL).table() for model in (Hungry(most=9), "fe"))
    )
    with pytest.raises(tfr.SpecificationError, match="single panel"):
        tfr.simulate("dks2", estimators=Hungry(), **SMALL)


def test_a_design_that_uses_torchs_own_generator_is_seeded_and_leaves_it_alone():
    def design(random, batch, firms, periods):
        x, effect = torch.randn(batch, firms, periods, 1), torch.distributions.Gamma(2.0, 1.0).sample((batch, firms, 1))
        return tfr.Draw(x[..., 0] - effect + torch.randn(batch, firms, periods), x, beta=[1], effect=-effect)

    state = torch.get_rng_state()
    first = tfr.simulate(design, estimators="fe", **SMALL).table()
    assert torch.equal(state, torch.get_rng_state())
    torch.rand(1)
    assert_frame_equal(tfr.simulate(design, estimators="fe", **SMALL).table(), first)


def test_a_study_runs_under_the_meta_default_device():
    settings = {"estimators": ["fe", "kalman"], "protocol": "paper", "coverage": True, **SMALL}
    with torch.device("meta"):
        table = tfr.simulate(["dks3", "dks5", "kss2"], **settings).table()
    assert_frame_equal(table, tfr.simulate(["dks3", "dks5", "kss2"], **settings).table())


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")
def test_draws_on_the_cpu_give_cuda_the_same_table():
    tables = (
        tfr.simulate("dks5", estimators="kalman", draws="cpu", device=d, **SMALL).table() for d in ("cpu", "cuda")
    )
    assert_frame_equal(*tables)


@pytest.mark.parametrize("terminal", [False, True])
def test_the_progress_bar_shows_on_a_terminal_only(monkeypatch, terminal):
    class Stream(io.StringIO):
        def isatty(self):
            return terminal

    monkeypatch.setattr("sys.stderr", stream := Stream())
    tfr.simulate("dks1", estimators="fe", **SMALL)
    assert "60/60 [00:00<00:00" in stream.getvalue().replace("00:01", "00:00") if terminal else not stream.getvalue()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"design": "dks6"}, "Unknown design 'dks6'"),
        ({"design": lambda *_: (1, 2)}, "returns a tuple"),
        (
            {"design": lambda r, b, n, t: tfr.Draw(r.normal(b, t, n), r.normal(b, t, n, 1), beta=[1], effect=0)},
            "y must be",
        ),
        (
            {"design": lambda r, b, n, t: tfr.Draw(r.normal(b, n, t), r.normal(b, n, t, 1), beta=[1, 2], effect=0)},
            "beta is",
        ),
        ({"efficiency": "absolute"}, "not one-sided"),
        ({"estimators": []}, "estimators is empty"),
        ({"estimators": ["fe", tfr.models.FixedEffects()]}, "fe twice"),
        ({"n_firms": 5.5}, "n_firms must be a whole number"),
        ({"n_firms": 10**6, "n_periods": 11}, "n_firms × n_periods"),
        ({"replications": 0}, "replications must be between"),
        ({"seed": -1}, "seed must be between"),
        ({"devices": 0}, "devices must be between"),
        ({"design": lambda r, b, n, t: Recorded()(r, b, n, t), "devices": 2}, "top level"),
    ],
)
def test_a_mistake_is_refused_before_any_work(changes, message):
    with pytest.raises(tfr.SpecificationError, match=message):
        tfr.simulate(**{"design": "dks1", "estimators": "fe", **SMALL, **changes})


@pytest.mark.slow
def test_the_papers_findings():
    """Duygun, Kutlu and Sickles (2016), Tables 3 to 5."""
    estimators, size = ["fe", "css", "fourier", "bc92", "kalman"], {"n_firms": 50, "n_periods": 60}
    table = tfr.simulate([f"dks{number}" for number in range(1, 6)], estimators=estimators, **size).table()
    published = pd.Series({"fe": 0.0151, "css": 0.0041, "fourier": 0.0046, "kalman": 0.0014})
    assert ((table.loc["dks5", "mse_beta"][published.index] / published - 1).abs() < 0.2).all()
    assert table.loc["dks5", "mse_efficiency"].idxmin() == "kalman"
    assert table.loc["dks3", "mse_efficiency"].idxmin() == "fourier"
    assert table.loc[("dks4", "bc92"), "failed"] < 10
    assert (table["iteration_limit"] == 0).all()


def test_designs_that_would_give_wrong_figures_are_refused():
    def design(random, batch, firms, periods):
        x = random.normal(batch, firms, periods, 1)
        effect = x[..., 0].abs().masked_fill(x[..., 0] > 2, torch.nan)
        return tfr.Draw(x[..., 0] + effect, x, beta=[1], effect=effect, mask=effect.isfinite(), one_sided=True)

    for faulty, settings, message in [
        (lambda _, *shape: design(tfr.Random(1), *shape), {}, "same numbers on every call"),
        (design, {"efficiency": "absolute"}, "the other sign"),
        (design, {"protocol": "paper"}, "under the mask too"),
    ]:
        with pytest.raises(tfr.SpecificationError, match=message):
            tfr.simulate(faulty, estimators="fe", **SMALL, **settings)


def test_the_summary_says_why_fits_failed():
    assert "too few periods" in str(tfr.simulate("dks1", estimators="fourier", n_firms=5, n_periods=5).summary())
