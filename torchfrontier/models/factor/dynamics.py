"""How one fit's factors move: a vector autoregression in them (Kneip and Sickles 2010, eq. 26 and 27).

gₜ = c + A₁gₜ₋₁ + … + Aₚgₜ₋ₚ + eₜ

Without any lag, the factors are a random walk. Nothing here has a batch axis.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchfrontier.core.numerics.linalg import diagonal, eigh, identity_like
from torchfrontier.core.optimise.weighting import Root

_MOST_TRIED, FEWEST_SPARE = 2, 4
_GAIN = 0.8
"""More lags must bring the error in periods that are left out down to this share."""


class FactorVAR(NamedTuple):
    lags: int
    coefficients: Tensor  # [1 + lags × r, r]: c′, then each A′
    inverse: Tensor  # of the regressors' cross products
    rows: Tensor  # [time]: the periods that have their lags
    residuals: Tensor  # [time, r], and zero elsewhere
    leverage: Tensor  # [time]
    recent: Tensor  # [lag, r]: the last values, the latest first

    @staticmethod
    def of(factors: Tensor, present: Tensor, lags: int) -> "FactorVAR":
        """factors: [time, r], with any values in the periods [time] that are not present."""
        factors, periods, reach = torch.where(present[:, None], factors, 0.0), len(factors), max(lags, 1)
        rows = pad(present, (reach, 0)).unfold(0, reach + 1, 1).all(-1)
        lagged = [pad(factors, (0, 0, lag, 0))[:periods] for lag in range(1, reach + 1)]
        design = pad(torch.cat(lagged, 1), (1, 0), value=1.0) * rows[:, None]
        if lags:
            root = Root.of(design.T @ design).matrix
            inverse = root.T @ root
            coefficients = inverse @ design.T @ factors
        else:
            inverse = factors.new_zeros(design.shape[1], design.shape[1])
            coefficients = identity_like(inverse)[:, 1:]
        residuals, leverage = factors * rows[:, None] - design @ coefficients, (design @ inverse * design).sum(-1)
        return FactorVAR(lags, coefficients, inverse, rows, residuals, leverage, factors[present].flip(0)[:reach])

    @staticmethod
    def chosen(factors: Tensor, present: Tensor, loadings: Tensor) -> "FactorVAR":
        """The one that best predicts the firms' effects in each period that it is fitted without."""
        tried = [FactorVAR.of(factors, present, lags) for lags in range(_MOST_TRIED + 1)]
        best, *others = [var for var in tried if not var.lags or var.is_estimable(present)]

        def error(var: FactorVAR) -> Tensor:
            left_out = (var.residuals / (1 - var.leverage[:, None]))[others[-1].rows]
            return (left_out @ loadings.T).square().sum()

        for var in others:
            best = var if error(var) < _GAIN * error(best) else best
        return best

    def is_estimable(self, present: Tensor) -> bool:
        """Whether rows remain for the errors' covariance, and the last period has its lags."""
        spare = int(self.rows.sum()) - len(self.coefficients)
        return spare >= FEWEST_SPARE and bool(self.rows[present][-1])

    @property
    def dof(self) -> float:
        return max(float(self.rows.sum() - self.leverage.sum().round()), 1.0)

    @property
    def covariance(self) -> Tensor:
        """Of e."""
        return self.residuals.T @ self.residuals / self.dof

    @property
    def std_errors(self) -> Tensor:
        return (diagonal(self.inverse)[:, None] * diagonal(self.covariance)).sqrt()

    def shocks(self) -> tuple[Tensor, Tensor]:
        """η [time, r], the principal components of e, strongest first, and each one's share of the variance."""
        values, vectors = (part.flip(-1) for part in eigh(self.covariance))
        vectors = vectors * vectors.gather(0, vectors.abs().argmax(0, keepdim=True)).sign()
        return self.residuals @ vectors, values.clamp_min(0) / values.sum()

    def forecast(self, periods: int) -> tuple[Tensor, Tensor]:
        """The factors [horizon, r] and their mean squared error [horizon, r, r], with that of the coefficients."""
        size, covariance = self.residuals.shape[1], self.covariance
        states, responses, means, errors = [], [], [], []
        state = self.recent.flatten()
        response = pad(identity_like(covariance), (0, 0, 0, len(state) - size))  # of the state, to one e
        for _ in range(periods):
            states.append(pad(state, (1, 0), value=1.0))
            responses.append(response[:size])
            means.append(states[-1] @ self.coefficients)
            past, psi = torch.stack(states[::-1]), torch.stack(responses)
            weights = past @ self.inverse @ past.T
            error = torch.einsum("jl,jab,bc,ldc->ad", weights + identity_like(weights), psi, covariance, psi)
            if not self.lags:  # any drift adds up
                drift = self.residuals.sum(0) / self.dof
                error = error + len(psi) * (len(psi) - 1) * drift[:, None] * drift
            errors.append(error)
            state = torch.cat([means[-1], state[:-size]])
            response = torch.cat([self.coefficients[1:].T @ response, response[:-size]])
        return torch.stack(means), torch.stack(errors)
