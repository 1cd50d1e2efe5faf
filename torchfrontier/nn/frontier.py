"""A frontier that is a neural network, trained by maximum likelihood under Lightning."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Annotated, Any, NamedTuple

import pandas as pd
import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRSchedulerConfig
from torch import Tensor

from torchfrontier.core.errors import DataError, SpecificationError, unknown
from torchfrontier.core.options import Between, checked
from torchfrontier.data.groups import Group, to_panel
from torchfrontier.data.rows import SCORE_COLUMNS
from torchfrontier.nn.data import PanelDataModule, source_of
from torchfrontier.nn.likelihoods import Likelihood, described
from torchfrontier.nn.training_record import TrainingRecord
from torchfrontier.system.processes import leave_group_at_exit

_NonNegative = Annotated[float, Between(0, 1e12)]


class NeuralPrediction(NamedTuple):
    """What `Trainer.predict` gives: [firm, time] each, on the grid of the data module's `panel`."""

    frontier: Tensor
    efficiency: Tensor
    effect: Tensor


class NeuralFrontier(LightningModule):
    """y = network(x) + effect + noise, with the distribution of the last two given by a likelihood module.

    Parameters
    ----------
    network : Module
        Maps [..., k] to [...] or [..., 1]. Its inputs and its output are standardised on the training firms.
    likelihood : Likelihood
        The distribution of what the network leaves.
    learning_rate : float
        Adam's at the start. It falls to zero along a cosine by the trainer's last step.
    increasing : list
        The terms in which the frontier should not fall.
    penalty : float
        The weight in the loss of the mean squared negative slope in those terms, in standard units.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> farms = tfr.datasets.load("rice_farms")
    >>> formula = "log(goutput) ~ log(size) + log(totlabor)"
    >>> from pytorch_lightning import Trainer
    >>> data = tfr.nn.PanelDataModule(formula, farms, entity="id", time="season")
    >>> model = tfr.nn.NeuralFrontier(tfr.nn.FrontierNetwork(2), tfr.nn.KalmanLikelihood())
    >>> quiet = {"enable_progress_bar": False, "enable_model_summary": False}
    >>> trainer = Trainer(max_epochs=2, accelerator="cpu", logger=False, enable_checkpointing=False, **quiet)
    >>> trainer.fit(model, datamodule=data)
    >>> trainer.predict(model, datamodule=data)[0].efficiency.shape
    torch.Size([171, 6])
    """

    def __init__(
        self,
        network: torch.nn.Module,
        likelihood: Likelihood,
        *,
        learning_rate: float = 0.01,
        increasing: Sequence[str] = (),
        penalty: float = 100.0,
    ) -> None:
        super().__init__()
        if not isinstance(likelihood, Likelihood):
            raise SpecificationError(f"likelihood must be a module such as KalmanLikelihood(), not {likelihood!r}.")
        self.network, self.likelihood, self._record = network, likelihood, TrainingRecord()
        self._learning_rate = checked("learning_rate", learning_rate, _NonNegative)
        self._increasing = [increasing] if isinstance(increasing, str) else list(increasing)
        self._penalty = checked("penalty", penalty, _NonNegative)
        self.save_hyperparameters(
            {"learning_rate": self._learning_rate, "increasing": self._increasing, "penalty": self._penalty}
        )
        if (weights := next(network.parameters(), None)) is not None:
            self.to(weights.device, weights.dtype)

    def forward(self, x: Tensor) -> Tensor:
        """The frontier at [..., k] inputs, in the data's units.

        Parameters
        ----------
        x : Tensor
            The terms.

        Returns
        -------
        Tensor
        """
        mean, spread = self._record.mean, self._record.spread
        self._require_trained()
        if x.shape[-1:] != (len(mean) - 1,):
            raise DataError(f"x is {list(x.shape)}. Its last axis must hold {self._record.facts['terms']}.")
        frontier: Tensor = self.network(((x - mean[:-1]) / spread[:-1]).to(mean.dtype))
        if frontier.shape not in (x.shape[:-1], (*x.shape[:-1], 1)):
            raise SpecificationError(
                f"The network maps {list(x.shape)} to {list(frontier.shape)}. It must give one value for each row."
            )
        return mean[-1] + spread[-1] * frontier.reshape(x.shape[:-1]).to(mean.dtype)  # out of any mixed precision

    def efficiency(self, data: PanelDataModule, *, level: float = 0.95) -> pd.DataFrame:
        """The table of `Results.efficiency` for every firm in the data, held out or not.

        Parameters
        ----------
        data : PanelDataModule
            The firms to score.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
        """
        group = self._aligned(data)
        y, x, mask = self._tensors(group)
        with torch.no_grad(), self._evaluating():
            residual = y - self(x)
            _, efficiency, effect = self.likelihood(residual, mask)
            scores = efficiency, effect, *self.likelihood.efficiency_interval(residual, mask, level=level)
        return _table(data, group, dict(zip(SCORE_COLUMNS, scores, strict=True)))

    def slopes(self, data: PanelDataModule) -> pd.DataFrame:
        """The frontier's derivative in each term, as `d_…`, at every row: elasticities, if the data are in logs.

        Parameters
        ----------
        data : PanelDataModule
            The rows.

        Returns
        -------
        DataFrame
        """
        with torch.inference_mode(False), torch.enable_grad(), self._evaluating():
            group = self._aligned(data)
            x = self._tensors(group)[1].clone().requires_grad_()
            (slopes,) = torch.autograd.grad(self(x).sum(), x)
        return _table(
            data, group, {f"d_{term}": slope for term, slope in zip(data.terms, slopes.unbind(-1), strict=True)}
        )

    def setup(self, stage: str) -> None:
        if self.trainer.strategy.root_device.type == "mps":
            raise SpecificationError(
                "Lightning has chosen Apple's MPS, which lacks the float64 that a frontier needs. Pass "
                "accelerator='cpu' to the Trainer."
            )
        if self.trainer.world_size > 1:
            leave_group_at_exit()
        data = getattr(self.trainer, "datamodule", None)
        if not isinstance(data, PanelDataModule):
            raise SpecificationError("A NeuralFrontier needs a PanelDataModule. Pass it to the trainer as datamodule=.")
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise SpecificationError("A likelihood needs float32 or more. Use a mixed precision, such as 'bf16-mixed'.")
        if stage == "fit" and not self._record.facts:
            self._record.learn(data)
        own, aligned = source_of(data).group.calendar, self._aligned(data).calendar
        if own.length != aligned.length:
            raise DataError("These data have another calendar than the frontier was trained on. Use the same periods.")
        for term in self._increasing:
            if term not in data.terms:
                raise SpecificationError(unknown("term in increasing", term, data.terms))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["likelihood"] = described(self.likelihood)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        """The weights alone would load into a likelihood with other options, and then give other scores.

        Parameters
        ----------
        checkpoint : dict
            Lightning's.
        """
        stored, given = checkpoint["likelihood"], described(self.likelihood)
        if stored != given:
            raise SpecificationError(f"The checkpoint's likelihood is {stored}, not {given}. Pass the same one.")

    def training_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        y, x, mask = batch
        x = self._filled(x, mask).requires_grad_(bool(self._increasing))
        frontier: Tensor = self(x)
        loss = self._logged_loss("train_loss", y, frontier, mask)
        if not self._increasing:
            return loss
        (slopes,) = torch.autograd.grad(frontier.sum(), x, create_graph=True)
        chosen, spread = [self._record.facts["terms"].index(term) for term in self._increasing], self._record.spread
        falls: Tensor = (slopes * spread[:-1] / spread[-1])[..., chosen].clamp_max(0)
        return loss.add((falls.square().sum(-1) * mask).mean(), alpha=self._penalty)

    def validation_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> Tensor:
        y, x, mask = batch
        return self._logged_loss("val_loss", y, self(self._filled(x, mask)), mask)

    def predict_step(self, batch: tuple[Tensor, Tensor, Tensor]) -> NeuralPrediction:
        y, x, mask = batch
        frontier = self(self._filled(x, mask))
        _, efficiency, effect = self.likelihood((y - frontier).to(frontier.dtype), mask)
        return NeuralPrediction(torch.where(mask, frontier, torch.nan), efficiency, effect)

    def configure_optimizers(self) -> OptimizerLRSchedulerConfig:
        optimizer = torch.optim.Adam(self.parameters(), self._learning_rate, betas=(0.9, 0.99))
        steps = self.trainer.estimated_stepping_batches  # −1 or infinite if the trainer has no end
        # A function is not saved in a checkpoint, so a run that is resumed with more epochs gets the longer curve.
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: math.cos(math.pi / 2 * min(1, step / steps)) ** 2 if steps > 0 else 1.0
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def _logged_loss(self, name: str, y: Tensor, frontier: Tensor, mask: Tensor) -> Tensor:
        """Minus the log-likelihood per firm and period. Dividing by the rows observed would bias the gradient."""
        loss = -self.likelihood.loglik((y - frontier).to(frontier.dtype), mask).mean() / y.shape[-1]
        self.log(name, loss, on_step=False, on_epoch=True, prog_bar=True, batch_size=len(y), sync_dist=True)
        return loss

    def _filled(self, x: Tensor, mask: Tensor) -> Tensor:
        """Unobserved cells hold the mean, where the network is surely finite."""
        return torch.where(mask[..., None], x, self._record.mean[:-1])

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        modes = {module: module.training for module in self.modules()}
        self.eval()
        try:
            yield
        finally:
            for module, mode in modes.items():
                module.training = mode

    def _require_trained(self) -> None:
        if not self._record.facts:
            raise SpecificationError("The frontier has not been trained. Call Trainer.fit with a PanelDataModule.")

    def _aligned(self, data: PanelDataModule) -> Group:
        self._require_trained()
        return self._record.aligned(data, ends_fixed="eta" in self.likelihood.params)

    def _tensors(self, group: Group) -> tuple[Tensor, Tensor, Tensor]:
        panel = to_panel([group]).to(self._record.mean.device)
        return panel.y[0], self._filled(panel.x[0], panel.mask[0]), panel.mask[0]


def _table(data: PanelDataModule, group: Group, cells: dict[str, Tensor]) -> pd.DataFrame:
    return source_of(data).keys.beside(group.rows, {name: group.by_row(values) for name, values in cells.items()})
