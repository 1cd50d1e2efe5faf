"""The likelihood under an adaptive rule, with its derivatives by formula, for a search that has no kernel.

As in the kernel, they are those of the integral with the reference's observations held still. So they equal autograd's
to within the rule's own error. Everything is [batch, row], or [batch, node, row].
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.models.dynamic.quadrature import gaussian
from torchfrontier.models.dynamic.quadrature.gaussian import Reference
from torchfrontier.models.dynamic.quadrature.process import Process, change, inefficiency, slope
from torchfrontier.models.dynamic.quadrature.rows import resized
from torchfrontier.models.dynamic.quadrature.rules import Adaptive


class ForwardPass(NamedTuple):
    """The filter of `filtering.py`, with all that does not depend on the step before done for all rows at once."""

    process: Process
    rule: Adaptive
    reference: Reference
    shift: Tensor  # of each node from the reference's mean
    noise: Tensor  # at each node, in units of σ_v
    misfit: Tensor  # the reference's stand-in for that
    powers: Tensor  # [batch, degree, row], of the correlation with the next state
    ratio: Tensor  # p(yₜ | sₜ) over its stand-in, scaled so that the weights integrate to 1
    weights: Tensor
    terms: Tensor  # whose sum over a firm's rows is its log-likelihood

    @staticmethod
    def of(process: Process, rule: Adaptive) -> "ForwardPass":
        reference, steps, link = rule.reference(process), process.steps, process.link
        mean, sigma, correlation, misfit, steepness = (values[:, None] for values in reference[:5])
        shift = sigma * rule.nodes
        noise = change(shift, slope(mean, link), link) + (process.residual[:, None] + inefficiency(mean, link))
        noise, misfit = noise * (process.seen / process.sigma_v)[:, None], torch.addcmul(misfit, steepness, rule.nodes)
        log_ratio = torch.addcmul(misfit.square(), noise, noise, value=-1) / 2
        log_factor = log_ratio.amax(1, keepdim=True)
        ratio, powers = (log_ratio - log_factor).exp(), correlation**rule.degrees

        basis, (first, *later) = rule.basis.expand(len(mean), -1, -1), steps.split(ratio)
        series = [rule.roots * first]
        for own, damping in zip(later, steps.split(powers), strict=False):
            spectrum = basis.bmm(resized(series[-1], own))  # whose first entry is the integral
            series.append(basis.mT.bmm(spectrum / spectrum[:, :1] * resized(damping, own)) * own)
        weights = torch.cat(series, -1)
        total = basis[:, :1].bmm(weights)
        terms = reference.log_integral + (log_factor + total.abs().log())[:, 0]
        terms = torch.addcmul(terms, process.seen, process.sigma_v.log() + 0.5 * LOG_2PI, value=-1)
        return ForwardPass(
            process, rule, reference, shift, noise, misfit, powers, ratio / total, weights / total, terms
        )

    def derivatives(self) -> Process:
        """Of the sum of the terms, each in the place of what it is taken by."""
        process, reference, rule = self.process, self.reference, self.rule
        future = self._future()
        mass, precision = self.weights * future, process.seen / process.sigma_v
        pull = mass * self.noise
        slopes = slope(reference.mean[:, None] + self.shift, process.link) * precision[:, None]
        rise = torch.addcmul(mass * self.misfit * reference.smoother.loading[:, None], pull, slopes, value=-1)

        # By Mehler's formula, the correlation c enters only through the factor cⁿ on each degree n.
        basis = rule.basis.expand(len(mass), -1, -1)[:, 1:]
        spectra = basis.bmm(self.weights) * process.steps.next(basis.bmm(future * self.ratio))
        by_correlation = (spectra * self.powers[:, :-1] * rule.degrees[1:]).sum(1)
        by_drift, by_rho, by_variance = _through_smoother(
            process, reference, rise.sum(1), (rise * rule.nodes).sum(1), by_correlation
        )
        by_noise = ((pull * self.noise).sum(1) - process.seen) / process.sigma_v
        return process._replace(
            residual=-precision * pull.sum(1), sigma_v=by_noise, drift=by_drift, rho=by_rho, variance=by_variance
        )

    def _future(self) -> Tensor:
        """What the later periods say of each node, which after a firm's last is nothing."""
        steps, basis = self.process.steps, self.rule.basis.expand(len(self.ratio), -1, -1)
        future = self.rule.roots.expand_as(self.ratio).clone()
        series, ratios, powers = map(steps.split, (future, self.ratio, self.powers))
        for step in reversed(range(1, len(series))):
            spectrum = basis.bmm(series[step] * ratios[step])
            resized(series[step - 1], spectrum).copy_(basis.mT.bmm(spectrum * resized(powers[step - 1], spectrum)))
        return future


def _through_smoother(
    process: Process, reference: Reference, by_mean: Tensor, by_sigma: Tensor, by_correlation: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """From the integral's derivatives by the reference's moments, to the likelihood's by drift, ρ and variance."""
    steps, sigma, (filtered, gain, loading, error) = process.steps, reference.sigma, reference.smoother
    later = sigma, reference.mean - filtered.predicted_mean, filtered.predicted_variance, process.variance, process.rho
    next_sigma, revision, predicted, shock, rho = steps.next(torch.stack(later))

    # Through the smoother, which ran from the last row to the first.
    by_covariance = by_correlation / sigma
    carried, last_gain, last_mean, last_variance = steps.previous(
        torch.stack([by_covariance * gain, gain, filtered.mean, filtered.variance])
    )
    by_variance = torch.addcmul(by_sigma + carried, by_covariance, reference.correlation, value=-1) / (2 * sigma)
    by_mean, by_variance = gaussian.forward(
        torch.stack([by_mean, by_variance]), torch.stack([last_gain, last_gain.square()]), steps
    )
    by_gain = next_sigma * torch.addcmul(by_covariance, gain * next_sigma, by_variance, value=2)
    by_gain, by_variance = torch.addcmul(by_gain, by_mean, revision) / predicted, by_variance / predicted
    by_filtered, by_shock = torch.addcmul(by_variance * shock, by_gain, rho), by_variance * filtered.variance
    against_predicted = torch.addcmul(by_shock * shock / predicted, by_gain, gain)
    against_drift, by_rho, by_shock, against_predicted = steps.previous(
        torch.stack([gain * by_mean, by_gain * filtered.variance, by_shock, against_predicted])
    )

    # Through the filter, whose own likelihood adds the terms in `pull`.
    kept = filtered.variance / filtered.predicted_variance
    weight = loading * kept
    pull, carry = weight * error, kept * rho
    by_drift = gaussian.backward(torch.addcmul(pull - against_drift, by_mean, kept), carry, steps)
    by_mean = torch.addcmul(by_mean, rho, steps.next(by_drift))
    own = torch.addcmul(pull.square(), weight, loading, value=-1) / 2 - against_predicted
    own = torch.addcmul(own, kept, torch.addcmul(by_filtered * kept, by_mean, pull))
    by_predicted = gaussian.backward(own, carry.square(), steps)
    by_rho = torch.addcmul(by_rho, by_drift, last_mean).addcmul(process.rho * last_variance, by_predicted, value=2)
    return by_drift, by_rho, by_shock + by_predicted
