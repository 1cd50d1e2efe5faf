"""The results of a model that may be fitted by generalised least squares."""

from functools import cached_property

import numpy as np

from torchfrontier.core.status import Status
from torchfrontier.results.results import Results
from torchfrontier.results.summary import number


class GLSResults(Results):
    @cached_property
    def message(self) -> str:
        """What the status means here and what to do about it. Empty for an ordinary optimum."""
        if self.status == Status.BOUNDARY and self._member.noise and self._spread == 0:
            return (
                "The variance of the effects is estimated as zero: firms differ no more than noise would make them, "
                "so the slopes are those of pooled least squares and the scores reflect noise alone."
            )
        return super().message

    @property
    def _spread(self) -> float | None:
        """The effects' standard deviation, as a root mean square over the rows."""
        member, state = self._member, self._member.fit._solution.state
        if "root" not in state:
            return None
        noise = member.of(state["variance"].sqrt() * member.fit._estimates.scaling.scale)
        return float(noise * np.linalg.norm(member.of(state["root"])))

    def _facts(self) -> list[tuple[str, str]]:
        return [] if self._spread is None else [("Effects", f"standard deviation {number(self._spread)}")]
