"""Likelihood modules of the user's own, and predictions under Lightning."""

import pytest
import pytorch_lightning as pl
import torch
from support import MINE, close, draw_by_row, frame

import torchfrontier as tfr


class FromModel(tfr.nn.Likelihood):
    model = MINE


class ByHand(tfr.nn.Likelihood):
    def __init__(self):
        super().__init__()
        self.log_sigma = torch.nn.Parameter(torch.zeros(()))

    def loglik(self, residual, mask=None):
        return torch.where(mask, -0.5 * (residual / self.log_sigma.exp()) ** 2 - self.log_sigma, 0.0).sum(-1)

    def forward(self, residual, mask=None):
        effect = torch.where(mask, residual.clamp_max(0), torch.nan)
        return tfr.nn.Scores(self.loglik(residual, mask), effect.exp(), effect)


def test_a_custom_models_module_equals_the_built_in_one():
    panel, start = draw_by_row(missing=0.1)[0], {"initial": {"sigma_u": 0.5}, "dtype": torch.float64}
    mine, known = (kind(**start)(panel.y / 4, panel.mask) for kind in (FromModel, tfr.nn.PooledLikelihood))
    close(mine.loglik, known.loglik)
    close(mine.efficiency, known.efficiency)


@pytest.mark.filterwarnings("ignore:.*(workers|LeafSpec)")
@pytest.mark.parametrize("kind", [tfr.nn.KalmanLikelihood, FromModel, ByHand])
def test_training_and_predicting(kind):
    data = tfr.nn.PanelDataModule(
        "y ~ x0 + x1", frame(draw_by_row(1)[0]).iloc[3:], entity="firm", time="year", batch_size=8
    )
    model = tfr.nn.NeuralFrontier(torch.nn.Linear(2, 1), kind())
    before = [values.clone() for values in model.likelihood.parameters()]
    quiet = dict.fromkeys(("logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"), False)
    trainer = pl.Trainer(max_epochs=2, accelerator="cpu", **quiet)
    trainer.fit(model, datamodule=data)
    assert not any(map(torch.equal, before, model.likelihood.parameters()))
    (predicted,) = trainer.predict(model, datamodule=data)
    mask = data.panel.mask[0]
    close(predicted.efficiency[mask], model.efficiency(data)["efficiency"], 1e-5)
    close(predicted.frontier[mask], model(data.panel.x[0][mask]), 1e-5)
    assert predicted.frontier[~mask].isnan().all()


def test_a_subclass_with_neither_a_model_nor_its_own_likelihood():
    with pytest.raises(tfr.SpecificationError, match="must set `model`"):
        type("Empty", (tfr.nn.Likelihood,), {})()(torch.zeros(2, 3))
