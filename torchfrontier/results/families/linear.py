"""The results of a model that may be fitted by generalised least squares."""

import numpy as np

from torchfrontier.core.status import Status
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.output.summary import number
from torchfrontier.results.results import Results


class GLSResults(Results):
    """The `Results` of `re` and `css`."""


class GLSCommentary(Commentary, of=GLSResults):
    def status(self) -> str:
        if self.member.status == Status.BOUNDARY and self.member.noise and self._sigma == 0:
            return (
                "The variance of the effects is estimated as zero: firms differ no more than noise would make them, "
                "so the slopes are those of pooled least squares and the scores reflect noise alone."
            )
        return super().status()

    @property
    def _sigma(self) -> float | None:
        """The effects' standard deviation, as a root mean square over the rows."""
        member, state = self.member, self.fit.solution.state
        if state is None:
            return None
        noise = member.of(state.variance.sqrt() * self.fit.estimates.scaling.scale)
        return float(noise * np.linalg.norm(member.of(state.root)))

    def facts(self) -> list[tuple[str, str]]:
        return [] if self._sigma is None else [("Effects", f"standard deviation {number(self._sigma)}")]
