"""What is said about a fit. Its message, its warnings and the notes of its summaries all come from here."""

from collections.abc import Iterator
from typing import Any, ClassVar, Literal

import numpy as np

from torchfrontier.core.diagnosis import explain_refusal
from torchfrontier.core.likelihood import SearchEstimator
from torchfrontier.core.status import Status
from torchfrontier.results.member import Member
from torchfrontier.results.output.summary import Block

_IMPLAUSIBLE = 0.1
"""A median absolute score below this says more about the model than about the firms."""
_BY_RESULTS: dict[type, type["Commentary"]] = {}

Level = Literal["status", "warning", "note"]


class Commentary:
    """That of any model. A family adds to it in a subclass that names its results: `class Ours(Commentary, of=…)`."""

    interval_caveat: ClassVar[str] = (
        "The scores' 95% intervals take the parameters as known. With few firms or periods, or little inefficiency "
        "beside the noise, they can cover less than 90%. Those of bootstrap() allow for the parameters' error."
    )

    def __init_subclass__(cls, *, of: type) -> None:
        _BY_RESULTS[of] = cls

    def __init__(self, result: Any) -> None:
        self.result = result
        self.member: Member[Any] = result.member
        self.fit = self.member.fit

    @staticmethod
    def on(result: Any) -> "Commentary":
        return next((_BY_RESULTS[kind] for kind in type(result).__mro__ if kind in _BY_RESULTS), Commentary)(result)

    def at(self, level: Level) -> list[str]:
        """Each level is computed alone, since a fit needs its warnings at once, and its notes only in a summary."""
        member, converged = self.member, self.member.status.converged
        own = (
            [note.text for note in self.fit.estimator.diagnose(self.fit, member.index) if note.level == level]
            if converged
            else []
        )
        if level == "status":
            texts = [self.status(), self._other_maxima(), *own]
        elif level == "warning":
            texts = [*self.warnings(), *own, self._level_of_scores()] if converged else []
        else:
            texts = [*self._general_notes(own), *(self.notes() if member.estimated else [])]
        return [text for text in texts if text]

    def status(self) -> str:
        """What the status means here, and what to do about it."""
        member, estimator = self.member, self.fit.estimator
        if member.status == Status.CONVERGED:
            return ""
        if member.status == Status.BOUNDARY:
            meanings = " ".join(f"{parameter.name} is zero: {parameter.at_zero}" for parameter in member.at_zero)
            return meanings or "The noise is zero: the model fits the data exactly, so the slopes have no error."
        if member.status == Status.NO_FINITE_OPTIMUM:
            stopped = member.by_parameter(self.fit.estimates.params, "")[member.ancillary_names]
            return str(estimator.info.wording.diverged(stopped.to_dict()))
        if member.status == Status.ITERATION_LIMIT:
            return "The search stopped before it converged. Raise max_iterations, or try a simpler model."
        design = member.group.design
        refusal = explain_refusal(
            estimator, member.panel, member.formula.response.text, design.names, design.covariates
        )
        return refusal + (member.formula.remedy if member.status == Status.SINGULAR else "")

    def warnings(self) -> list[str]:
        """What is wrong with a fit that converged."""
        return []

    def notes(self) -> list[str]:
        """For a fit that has values, like the three below."""
        return []

    def restated(self) -> dict[str, str]:
        """Lines of the summary's specification, by name, where the general wording is wrong for the model."""
        return {}

    def facts(self) -> list[tuple[str, str]]:
        return []

    def blocks(self) -> list[Block]:
        return []

    def _other_maxima(self) -> str:
        """Where to look, if the highest maximum is on a boundary that decides the scores, or at infinity."""
        member, estimator = self.member, self.member.estimator
        if not isinstance(estimator, SearchEstimator):
            return ""
        if estimator.maximum == "interior":
            found_none = member.status in (Status.BOUNDARY, Status.NO_FINITE_OPTIMUM)
            return "The search found no maximum in the interior: see maxima()." if found_none else ""
        noiseless = any(parameter.name.endswith("sigma_v") for parameter in member.at_zero)
        if member.status == Status.NO_FINITE_OPTIMUM or (noiseless and np.isfinite(member.of(self.fit.loglik))):
            return (
                "There may be a lower maximum in the interior, which other software would report: maxima() lists "
                "them, and maximum='interior' takes the highest."
            )
        return ""

    @property
    def _median_score(self) -> float:
        return float(np.median(self.member.by_row(self.fit.efficiency)))

    def _level_of_scores(self) -> str:
        info = self.fit.estimator.info
        if not (info.benchmark == "frontier" and info.criterion == "ml" and self._median_score < _IMPLAUSIBLE):
            return ""
        return (
            f"Most scores are near zero (the median is {self._median_score:.2g}). They assume a response in "
            "logarithms: check that it is. If it is, the data do not place the frontier, and only comparisons among "
            "firms mean anything. Use a model of relative efficiency, such as kalman."
        )

    def _general_notes(self, own: list[str]) -> Iterator[str]:
        member, fit = self.member, self.fit
        if not member.status.converged:
            yield "The values shown are those at which the search stopped, not estimates." if member.estimated else ""
            return
        if not (member.of(fit.cov).diagonal()[member.of(fit.solution.free)] >= 0).all():
            yield (
                "Standard errors could not be computed: the data leave some combination of the parameters "
                "undetermined, or there are too few firms for this cov_type. Try a simpler model, or "
                "cov_type='hessian'."
            )
        yield from own
        if not own and self._median_score < 0.02 and not self.at("warning"):
            yield "Most scores are near zero. They assume a response in logarithms: check that it is."
        if fit.solution.first_release:
            yield (
                "Release 0.1.0 saved this result, and it keeps that release's estimates, intervals and tests. Some of "
                "those have since been corrected: fit it again before relying on them."
            )
