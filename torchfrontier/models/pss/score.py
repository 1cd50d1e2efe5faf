"""The efficient score of the slopes, and its information.

Σₜ x̃ᵢₜẽᵢₜ/σ² − (f′/f)(Wᵢ)(x̄ᵢ − x̄),    Σᵢ Σₜ x̃ᵢₜx̃ᵢₜ′/σ² + mean((f′/f)²) Σᵢ (x̄ᵢ − x̄)(x̄ᵢ − x̄)′

A tilde marks deviations within the firm, Wᵢ is its mean residual, and f the density of those means.
"""

from typing import NamedTuple

from torch import Tensor

from torchfrontier.core.numerics.linalg import matvec
from torchfrontier.core.sample import Sample, combination
from torchfrontier.models.pss.autocorrelation import PraisWinsten
from torchfrontier.models.pss.density import DensityScore


class WithinAndBetween(NamedTuple):
    products: Tensor  # [batch, firm, k + 1, k + 1], of the deviations
    means: Tensor  # [batch, firm, k + 1]
    present: Tensor  # [batch, firm]
    share: Tensor  # [batch, firm]: of the noise's variance that is left in the firm's mean

    @staticmethod
    def of(sample: Sample, transform: PraisWinsten) -> "WithinAndBetween":
        means, deviations = (part.transpose(1, 2) for part in transform.split(sample.variables))
        present = sample.pattern.counts > 0
        return WithinAndBetween(deviations @ deviations.mT, means, present, present / transform.precision.clamp_min(1))

    def squares(self, beta: Tensor) -> Tensor:
        return (combination(beta) * matvec(self.products.sum(1), combination(beta))).sum(-1)

    def mean_residuals(self, beta: Tensor) -> Tensor:
        """W, [batch, firm]."""
        return matvec(self.means, combination(beta))

    def average(self, values: Tensor) -> Tensor:
        """Of [batch, firm] values that are zero for absent firms."""
        return values.sum(-1) / self.present.sum(-1).clamp_min(1)

    def efficient_score(
        self, beta: Tensor, variance: Tensor, bandwidth: Tensor, *, discounted: bool = False
    ) -> tuple[Tensor, Tensor]:
        """Each firm's [batch, firm, k], and the information [batch, k, k]."""
        score = DensityScore.of(self.mean_residuals(beta), self.present, bandwidth)
        score = score.discounted() if discounted else score
        most = self.present.sum(-1) / (variance * self.average(self.share))
        psi, between, unit = score.calibrated(most), self._between(), variance[:, None, None]
        within = self.products[:, :, :-1]
        scores = matvec(within, combination(beta)[:, None]) / unit + psi.value[..., None] * between
        return scores, within[..., :-1].sum(1) / unit + self.average(psi.slope)[:, None, None] * (between.mT @ between)

    def _between(self) -> Tensor:
        """x̄ᵢ − x̄. A short stay blurs Wᵢ, which moves the mean of f′/f, so what goes with that blur is left out."""
        present, means = self.present[..., None].double(), self.means[..., :-1]
        centred = (means - means.sum(1, keepdim=True) / present.sum(1, keepdim=True).clamp_min(1)) * present
        blur = (self.share - self.average(self.share)[:, None])[..., None] * present
        return centred - blur * (blur.mT @ centred) / (blur.mT @ blur + 1e-12)
