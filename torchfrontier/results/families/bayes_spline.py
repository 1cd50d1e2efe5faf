"""The results of a sampler: its draws, whether they can be trusted, and which firm is the best."""

import pandas as pd

from torchfrontier.core.status import Status
from torchfrontier.models.bayes_spline.fit import SampledFit
from torchfrontier.models.bayes_spline.model import UNMIXED
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Block
from torchfrontier.results.results import Results
from torchfrontier.results.tables import warn_unless_converged

_DOUBTFUL_R_HAT, _FEWEST_DRAWS = 1.01, 400


class SampledResults(Results):
    """`params` are posterior means, `std_errors` posterior standard deviations, and their intervals quantiles."""

    member: Member[SampledFit]

    def draws(self) -> pd.DataFrame:
        """A row for each chain and draw, and a column for each parameter.

        Returns
        -------
        DataFrame
        """
        draws = self.member.of(self.member.fit.draws)
        index = pd.MultiIndex.from_product([range(size) for size in draws.shape[:2]], names=["chain", "draw"])
        return pd.DataFrame(draws.reshape(len(index), -1), index=index, columns=self.member.names, copy=True)

    def diagnostics(self) -> pd.DataFrame:
        """A row per parameter: `r_hat`, which should be below 1.01, and the effective sample size `ess`.

        Returns
        -------
        DataFrame
        """
        return pd.concat(
            [
                self.member.by_parameter(self.member.fit.r_hat, "r_hat"),
                self.member.by_parameter(self.member.fit.ess, "ess"),
            ],
            axis=1,
        )

    def probability_best(self) -> pd.DataFrame:
        """A row for each row used, with the posterior `probability` that the firm is the best of its period.

        Returns
        -------
        DataFrame
        """
        warn_unless_converged(self)
        return self.member.table({"probability": self.member.by_row(self.member.fit.probability_best)})


class SampledCommentary(Commentary, of=SampledResults):
    result: SampledResults
    interval_caveat = ""  # the draws hold the parameters' error

    def status(self) -> str:
        if self.member.status == Status.ITERATION_LIMIT:
            return f"The chains disagree: R-hat is above {UNMIXED}. Raise draws and warmup."
        return super().status()

    def restated(self) -> dict[str, str]:
        return (
            {"Standard errors": "posterior standard deviations"} if self.result.estimator.cov_type == "hessian" else {}
        )

    def blocks(self) -> list[Block]:
        rows = [
            [str(name), f"{r_hat:.3f}", f"{ess:,.0f}"]
            for name, r_hat, ess in self.result.diagnostics().dropna().itertuples()
        ]
        return [Block(["", "R-hat", "Effective draws"], rows)] if rows else []

    def notes(self) -> list[str]:
        notes = ["Estimates are posterior means, at which the likelihood is taken. P-values are normal approximations."]
        table = self.result.diagnostics()
        if self.result.converged and ((table["r_hat"] > _DOUBTFUL_R_HAT) | (table["ess"] < _FEWEST_DRAWS)).any():
            notes.append(
                f"An R-hat above {_DOUBTFUL_R_HAT} or fewer than {_FEWEST_DRAWS} effective draws leave the figures "
                "imprecise. Raise draws."
            )
        return notes
