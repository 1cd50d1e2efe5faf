"""The results of a sampler: its draws, whether they can be trusted, and which firm is the best."""

from functools import cached_property

import pandas as pd

from torchfrontier.core.status import Status
from torchfrontier.models.bayes_spline.estimator import UNMIXED
from torchfrontier.models.bayes_spline.fit import SampledFit
from torchfrontier.results.results import Results
from torchfrontier.results.summary import Block

_DOUBTFUL_R_HAT, _FEWEST_DRAWS = 1.01, 400


class SampledResults(Results):
    """`params` are posterior means, `std_errors` posterior standard deviations, and their intervals quantiles."""

    _fit: SampledFit
    _interval_caveat = ""  # the draws hold the parameters' error

    @cached_property
    def message(self) -> str:
        """What the status means here and what to do about it. Empty for an ordinary fit."""
        if self.status == Status.ITERATION_LIMIT:
            return f"The chains disagree: R-hat is above {UNMIXED}. Raise draws and warmup."
        return super().message

    def draws(self) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each parameter."""
        draws = self._member.of(self._fit.draws)
        index = pd.MultiIndex.from_product([range(size) for size in draws.shape[:2]], names=["chain", "draw"])
        return pd.DataFrame(draws.reshape(len(index), -1), index=index, columns=self._member.names, copy=True)

    def diagnostics(self) -> pd.DataFrame:
        """A row per parameter: `r_hat`, which should be below 1.01, and the effective sample size `ess`."""
        return pd.concat(
            [self._by_parameter(self._fit.r_hat, "r_hat"), self._by_parameter(self._fit.ess, "ess")], axis=1
        )

    def probability_best(self) -> pd.DataFrame:
        """A row for each row used, with the posterior `probability` that the firm is the best of its period."""
        self._warn_unless_converged()
        return self._member.table({"probability": self._member.by_row(self._fit.probability_best)})

    def _restated(self) -> dict[str, str]:
        return {"Standard errors": "posterior standard deviations"} if self.estimator.cov_type == "hessian" else {}

    def _blocks(self) -> list[Block]:
        rows = [
            [str(name), f"{r_hat:.3f}", f"{ess:,.0f}"] for name, r_hat, ess in self.diagnostics().dropna().itertuples()
        ]
        return [Block(["", "R-hat", "Effective draws"], rows)] if rows else []

    def _notes(self) -> list[str]:
        notes = ["Estimates are posterior means, at which the likelihood is taken. P-values are normal approximations."]
        table = self.diagnostics()
        if self.converged and ((table["r_hat"] > _DOUBTFUL_R_HAT) | (table["ess"] < _FEWEST_DRAWS)).any():
            notes.append(
                f"An R-hat above {_DOUBTFUL_R_HAT} or fewer than {_FEWEST_DRAWS} effective draws leave the figures "
                "imprecise. Raise draws."
            )
        return notes
