"""The results of the semiparametric efficient estimator."""

from torchfrontier.core.status import Status
from torchfrontier.models.pss.autocorrelation import STRONGEST
from torchfrontier.results.commentary import Commentary
from torchfrontier.results.output.summary import number
from torchfrontier.results.results import Results


class PSSResults(Results):
    @property
    def bandwidth(self) -> float:
        """The kernel's standard deviation, in the response's units."""
        fit = self.member.fit
        return float(self.member.of(fit.solution.state.bandwidth * fit.estimates.scaling.scale))


class PSSCommentary(Commentary, of=PSSResults):
    result: PSSResults

    def status(self) -> str:
        if self.member.status == Status.BOUNDARY and self.member.noise:
            return (
                f"rho is at its limit of ±{STRONGEST}: what changes within firms never dies out, so constant effects "
                "mean little. Use a model whose effects move, such as kalman."
            )
        return super().status()

    def restated(self) -> dict[str, str]:
        return {"Standard errors": "efficient information"} if self.fit.estimator.cov_type == "hessian" else {}

    def facts(self) -> list[tuple[str, str]]:
        return [("Bandwidth", f"{number(self.result.bandwidth)}, of a normal kernel")]
