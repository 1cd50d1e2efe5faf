from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from exits import RecordsGroupAtExit
from pandas.testing import assert_frame_equal
from pytorch_lightning import Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from support import close, draw, frame, on_loopback

import torchfrontier as tfr
from torchfrontier import nn

KEYS = {"entity": "firm", "time": "year"}
FORMULA = "y ~ x0 + x1"
pytestmark = pytest.mark.filterwarnings("ignore:::pytorch_lightning", "ignore:::lightning_fabric")


def train(model, data, epochs, checkpoint=None, **options):
    quiet = {
        "logger": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
        "enable_checkpointing": False,
    }
    trainer = Trainer(max_epochs=epochs, accelerator="cpu", **{**quiet, **options})
    trainer.fit(model, datamodule=data, ckpt_path=checkpoint)
    return trainer


def linear(likelihood, **options):
    return nn.NeuralFrontier(nn.FrontierNetwork(2, hidden=()).double(), likelihood, learning_rate=0.1, **options)


@pytest.fixture
def table():
    return frame(draw(1, 40, 7, walk=0.08, missing=0.1)[0]).sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    ("kind", "model", "cost"),
    [
        (nn.KalmanLikelihood, "kalman", False),
        (nn.BatteseCoelliLikelihood, "bc92", False),
        (nn.BatteseCoelliLikelihood, "bc92", True),
        (nn.PooledLikelihood, "pitt_lee", False),
    ],
)
@pytest.mark.slow
def test_a_linear_frontier_reaches_the_estimates_of_fit(table, kind, model, cost):
    table = table.assign(y=-table["y"] if cost else table["y"], x1=1000 + 50 * table["x1"], row=table.index)
    data = nn.PanelDataModule(FORMULA, table, batch_size=100, validation=0, **KEYS)
    frontier = linear(kind(cost=cost))
    train(frontier, data, 1000)
    result = tfr.fit(FORMULA, table, model=model, cost=cost, **({"entity": "row"} if model == "pitt_lee" else KEYS))

    trained = {name: value.item() for name, value in frontier.likelihood.params.items()}
    trained |= {term: frontier.slopes(data)[f"d_{term}"].mean() for term in data.terms}
    trained["Intercept"] = frontier(torch.zeros(2)).item()
    close((pd.Series(trained)[result.params.index] - result.params) / result.std_errors, 0, 0.01)
    scores, columns = frontier.efficiency(data), ["efficiency", "lower", "upper"]
    assert list(scores) == ["firm", "year", "efficiency", "effect", "lower", "upper"]
    assert_frame_equal(scores[columns], result.efficiency()[columns], atol=1e-3)


def test_training_reaches_a_boundary(states):
    formula, keys = "log(gsp) ~ log(pc) + log(emp)", {"entity": "state", "time": "year"}
    data, frontier = (
        nn.PanelDataModule(formula, states, batch_size=48, validation=0, **keys),
        linear(nn.KalmanLikelihood()),
    )
    train(frontier, data, 400)
    result = tfr.fit(formula, states, **keys)
    assert result.params["sigma_v"] == 0
    assert frontier.likelihood.params["sigma_v"] < 1e-5
    close(frontier.efficiency(data)["efficiency"], result.efficiency()["efficiency"], 1e-3)


def test_validation_is_on_whole_firms_that_training_never_sees(table):
    def trained(table):
        data, frontier = nn.PanelDataModule(FORMULA, table, batch_size=3, **KEYS), linear(nn.KalmanLikelihood())
        return data, frontier, train(frontier, data, 2).callback_metrics["val_loss"]

    data, frontier, loss = trained(table)
    held_out = table["firm"].isin(data.held_out)
    assert len(data.held_out) == 8
    _, other, other_loss = trained(table.assign(y=table["y"].mask(held_out, 3 * table["y"])))
    assert all(map(torch.equal, frontier.parameters(), other.parameters()))
    assert other_loss > loss
    y, x, mask = data._firms(data._validation)
    close(loss, -frontier.likelihood.loglik(y - frontier(x), mask).mean() / 7, 1e-6)


def test_a_checkpoint_restores_and_resumes(table, tmp_path):
    data = nn.PanelDataModule(FORMULA, table, **KEYS)
    frontier = nn.NeuralFrontier(nn.FrontierNetwork(2), nn.BatteseCoelliLikelihood(), increasing=["x0"], penalty=7)
    saver = ModelCheckpoint(tmp_path, monitor="val_loss", save_last=True)
    train(frontier, data, 3, callbacks=[saver], enable_checkpointing=True)
    parts = {"network": nn.FrontierNetwork(2), "likelihood": nn.BatteseCoelliLikelihood()}
    restored = nn.NeuralFrontier.load_from_checkpoint(saver.best_model_path, weights_only=True, **parts)
    assert restored.hparams.penalty == 7
    assert_frame_equal(restored.efficiency(data), frontier.efficiency(data))
    resumed = nn.NeuralFrontier(nn.FrontierNetwork(2), nn.BatteseCoelliLikelihood())
    assert train(resumed, data, 5, saver.best_model_path).global_step == 5
    with pytest.raises(tfr.DataError, match="same formula"):
        restored.efficiency(nn.PanelDataModule("y ~ x1 + x0", table, **KEYS))
    parts["likelihood"] = nn.BatteseCoelliLikelihood(cost=True)
    with pytest.raises(tfr.SpecificationError, match="cost"):
        nn.NeuralFrontier.load_from_checkpoint(saver.best_model_path, **parts)


def test_the_penalty_keeps_a_slope_from_falling(table):
    data = nn.PanelDataModule(FORMULA, table.assign(y=table["y"] - table["x0"]), validation=0, batch_size=100, **KEYS)
    free, held = linear(nn.KalmanLikelihood()), linear(nn.KalmanLikelihood(), increasing=["x0"])
    for frontier in (free, held):
        train(frontier, data, 150)
    assert free.slopes(data)["d_x0"].max() < -0.4
    assert held.slopes(data)["d_x0"].min() > -0.03


@pytest.mark.slow
def test_two_processes_train_as_one_does(table, monkeypatch, tmp_path):
    for name, value in on_loopback().items():
        monkeypatch.setenv(name, value)
    table = table[table["firm"] > 3]  # 36 firms, so that each process has the same number
    scores = []
    for options in ({}, {"devices": 2, "strategy": "ddp_spawn", "callbacks": [RecordsGroupAtExit(tmp_path)]}):
        data = nn.PanelDataModule(FORMULA, table, batch_size=100, validation=1 / 6, **KEYS)
        frontier = linear(nn.BatteseCoelliLikelihood(), increasing=["x1"])
        loss = train(frontier, data, 25, **options).callback_metrics["val_loss"]
        scores.append(frontier.efficiency(data).assign(loss=loss.item()))
    assert_frame_equal(*scores, atol=1e-6)
    # A group left open aborts its process now and then, after all the work is done.
    assert [(tmp_path / f"rank{rank}").read_text() for rank in (0, 1)] == ["closed", "closed"]


@pytest.mark.slow
def test_a_network_recovers_efficiency_under_a_nonlinear_technology():
    rng = np.random.default_rng(0)
    firm, year = np.indices((300, 8)).reshape(2, -1)
    x = rng.normal(size=(300, 2))[firm] + 0.3 * rng.normal(size=(2400, 2))
    inefficiency = 0.3 * abs(rng.normal(size=300))[firm]
    y = -np.log(np.exp(-2 * x).mean(-1)) / 2 - inefficiency + 0.1 * rng.normal(size=2400)  # CES, elasticity 1/3
    table = pd.DataFrame({"firm": firm, "year": year, "y": y, "x0": x[:, 0], "x1": x[:, 1]})
    data = nn.PanelDataModule(FORMULA, table, **KEYS)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        frontier = nn.NeuralFrontier(nn.FrontierNetwork(2), nn.BatteseCoelliLikelihood(), increasing=data.terms)
    train(frontier, data, 100)
    neural, cobb_douglas = (
        ((scores["efficiency"] - np.exp(-inefficiency))[table["firm"].isin(data.held_out)] ** 2).mean()
        for scores in (frontier.efficiency(data), tfr.fit(FORMULA, table, model="bc92", **KEYS).efficiency())
    )
    assert neural < cobb_douglas / 10


def test_mistakes_are_named(table):
    data = nn.PanelDataModule(FORMULA, table, **KEYS)
    with pytest.raises(tfr.SpecificationError, match="not been trained"):
        linear(nn.KalmanLikelihood()).efficiency(data)
    with pytest.raises(tfr.SpecificationError, match="Unknown term in increasing 'x2'"):
        train(linear(nn.KalmanLikelihood(), increasing=["x2"]), data, 1)
    with pytest.raises(tfr.SpecificationError, match="one value for each row"):
        train(nn.NeuralFrontier(torch.nn.Linear(2, 3), nn.KalmanLikelihood()), data, 1)
    with pytest.raises(tfr.DataError, match="none to train on"):
        nn.PanelDataModule(FORMULA, table[table["firm"] == 5], **KEYS)
    with pytest.warns(tfr.FrontierWarning, match="Left out 1 row"):
        nn.PanelDataModule(FORMULA, table.assign(y=table["y"].mask(table.index == 0)), **KEYS)


@pytest.mark.parametrize("years", [[2000, 2001, 2002], [2001, 2003, 2005], [2002]])
@pytest.mark.parametrize("kind", [nn.BatteseCoelliLikelihood, nn.KalmanLikelihood])
def test_other_data_are_scored_on_the_training_calendar(table, kind, years):
    data, frontier = nn.PanelDataModule(FORMULA, table, **KEYS), linear(kind())
    train(frontier, data, 10)
    part = table[table["year"].isin(years)]
    mask = data.panel.mask[0] & torch.from_numpy(np.isin(np.arange(2000, 2007), years))
    expected = frontier.likelihood(data.panel.y[0] - frontier(data.panel.x[0]), mask).efficiency[mask]
    close(frontier.efficiency(nn.PanelDataModule(FORMULA, part, **KEYS)).sort_index()["efficiency"], expected)


def test_data_that_would_be_misread_are_refused(table):
    frontier = linear(nn.BatteseCoelliLikelihood())
    trainer = train(frontier, nn.PanelDataModule(FORMULA, table, **KEYS), 1)
    with pytest.raises(tfr.DataError, match="same formula"):
        frontier.efficiency(nn.PanelDataModule("exp(y) ~ x0 + x1", table, **KEYS))
    with pytest.raises(tfr.DataError, match="past its end"):
        frontier.efficiency(nn.PanelDataModule(FORMULA, table.assign(year=table["year"] + 1), **KEYS))
    with pytest.raises(tfr.DataError, match="another calendar"):
        trainer.validate(frontier, nn.PanelDataModule(FORMULA, table[table["year"] < 2003], **KEYS))
    with pytest.raises(tfr.DataError, match="last axis"):
        frontier(torch.ones(3, 1))
    with pytest.raises(tfr.SpecificationError, match="center"):
        nn.PanelDataModule("y ~ center(x0)", table, **KEYS)


def test_mixed_precision_leaves_the_likelihood_in_float32(table):
    data = nn.PanelDataModule(FORMULA, table.assign(y=table["y"] + 200), batch_size=100, validation=0, **KEYS)

    def noise(precision):
        frontier = linear(nn.BatteseCoelliLikelihood()).float()
        train(frontier, data, 100, precision=precision)
        return frontier.likelihood.params["sigma_v"].item()

    assert noise("bf16-mixed") == pytest.approx(noise("32-true"), rel=0.01)
    with pytest.raises(tfr.SpecificationError, match="mixed precision"):
        noise("bf16-true")


def test_apples_gpu_is_refused_with_the_remedy():
    model = tfr.nn.NeuralFrontier(tfr.nn.FrontierNetwork(2), tfr.nn.KalmanLikelihood())
    model.trainer = SimpleNamespace(strategy=SimpleNamespace(root_device=torch.device("mps")))
    with pytest.raises(tfr.SpecificationError, match="accelerator='cpu'"):
        model.setup("fit")
