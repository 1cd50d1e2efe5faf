"""The filter of eq. 3.11 to 3.13 on a rule's nodes, and the smoother that completes it."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.numerics.special import LOG_2PI
from torchfrontier.models.dynamic.quadrature.gaussian import Reference
from torchfrontier.models.dynamic.quadrature.process import Process, change, inefficiency, slope
from torchfrontier.models.dynamic.quadrature.rows import resized
from torchfrontier.models.dynamic.quadrature.rules import Rule, Transition


class Posterior(NamedTuple):
    """Each row's state given all of its firm's data."""

    mean: Tensor  # [batch, row]: the origin of the nodes
    sigma: Tensor  # [batch, row]: their unit
    nodes: Tensor  # [node, 1]
    probability: Tensor  # [batch, node, row]
    rank: Tensor | None = None  # [row]: whose it is

    @property
    def states(self) -> Tensor:
        return torch.addcmul(self.mean[:, None], self.sigma[:, None], self.nodes)

    def expectation(self, values: Tensor) -> Tensor:
        return (self.probability * values).sum(1)

    def quantile(self, share: Tensor | float) -> Tensor:
        """Of the state, [batch, row]. The nodes must be evenly spaced."""
        mass = self.probability.clamp_min(0)
        before, after = (torch.nn.functional.pad(mass, (0, 0, shift, -shift)) for shift in (1, -1))
        below = (mass.cumsum(1) - mass / 2 - (after - before) / 24) / mass.sum(1, keepdim=True)  # Euler–Maclaurin
        share = (torch.zeros_like(self.mean) + share)[:, None]
        left = ((below < share).sum(1, keepdim=True) - 1).clamp(0, len(self.nodes) - 2)
        # On the normal scale a distribution function is nearly straight.
        margin = torch.finfo(mass.dtype).eps
        low, high, wanted = (
            torch.special.ndtri(part.clamp(margin, 1 - margin))
            for part in (below.gather(1, left), below.gather(1, left + 1), share)
        )
        place = left + ((wanted - low) / (high - low).clamp_min(margin)).clamp(0, 1)
        quantile: Tensor = self.mean + self.sigma * (self.nodes[0] + (self.nodes[1] - self.nodes[0]) * place[:, 0])
        return quantile


class _Update(NamedTuple):
    """One step of the filter. Constants keep the numbers in range, and being constants they need no gradient."""

    ratio: Tensor  # [batch, node, firm]: p(yₜ | sₜ) over the reference's stand-in for it, less a constant factor
    weights: Tensor  # [batch, node, firm]: ωₜ times that ratio (eq. 3.13)
    total: Tensor  # [batch, 1, firm]: their integral (eq. 3.16)
    log_factor: Tensor  # [batch, 1, firm]: what the ratio was divided by


def loglik(process: Process, rule: Rule) -> Tensor:
    """Each firm's log-likelihood, eq. 3.10: [batch, rank]."""
    reference, steps = rule.reference(process), process.steps
    updates = _filter(process, reference, rule, rule.transitions(reference.correlation, steps))
    total, log_factor = (torch.cat(parts, -1)[:, 0] for parts in zip(*(update[2:] for update in updates), strict=True))
    terms = log_factor + reference.log_integral - process.seen * (0.5 * LOG_2PI + process.sigma_v.log())
    # A coarse rule does not integrate the transition to exactly 1, so periods after a firm's last must not count.
    left = _steps_left(process)
    total = torch.where(left == 1, total * total.detach().sign(), 1.0)  # a hopeless rule may even err in sign
    return steps.by_firm(torch.where(left > 0, terms, 0.0) + total.log())


def posterior(process: Process, rule: Rule) -> Posterior:
    reference = rule.reference(process)
    transitions = rule.transitions(reference.correlation, process.steps)
    *updates, later = _filter(process, reference, rule, transitions)
    # What the later periods say of each node, which after a firm's last is nothing.
    future = rule.roots.expand_as(later.ratio)
    masses = [later.weights * future]
    for update, transition in zip(updates[::-1], transitions[::-1], strict=True):
        future = future * later.ratio
        future = transition(future / future.detach().abs().amax(1, keepdim=True))
        future = torch.cat([future, rule.roots.expand_as(update.ratio[..., future.shape[-1] :])], -1)
        masses.append(update.weights * future)
        later = update
    mass = torch.cat(masses[::-1], -1)
    return Posterior(reference.mean, reference.sigma, rule.nodes, mass / mass.sum(1, keepdim=True))


def _filter(process: Process, reference: Reference, rule: Rule, transitions: Sequence[Transition]) -> Iterator[_Update]:
    precision, misfit, steepness = process.seen / process.sigma_v, reference.misfit, reference.steepness
    # The stand-in's exponent is a parabola in x, which one matrix product evaluates at all nodes.
    parabolas = torch.stack([0.5 * misfit.square(), misfit * steepness, 0.5 * steepness.square()], 1)
    monomials = torch.cat([torch.ones_like(rule.nodes), rule.nodes, rule.nodes.square()], 1)
    monomials, nodes, roots = (part.expand(len(misfit), -1, -1) for part in (monomials, rule.nodes, rule.roots.mT))
    # The noise is measured from the centre: where σ_v is tiny, rounding at each node would swamp its gradient.
    central = process.residual + inefficiency(reference.mean, process.link)
    by_row = reference.sigma, slope(reference.mean, process.link), central, -0.5 * precision.square()
    series = map(process.steps.split, (parabolas, *(values[:, None] for values in by_row)))

    weights, total = rule.roots, None
    for step, (parabola, sigma, gradient, centre, factor) in enumerate(zip(*series, strict=True)):
        noise = centre + change(nodes.bmm(sigma), gradient, process.link)
        log_ratio = torch.baddbmm(factor * noise.square(), monomials, parabola)
        log_factor = log_ratio.detach().amax(1, keepdim=True)
        if total is not None:
            weights = transitions[step - 1](resized(weights, sigma))
            log_factor = log_factor + resized(total.detach(), sigma).abs().log()
        ratio = (log_ratio - log_factor).exp()
        weights = weights * ratio
        total = roots.bmm(weights)
        yield _Update(ratio, weights, total, log_factor)


def _steps_left(process: Process) -> Tensor:
    """Up to the firm's last observation, each row's own included."""
    steps = process.steps
    ends = torch.zeros_like(process.seen[:, : steps.counts[0]])
    ends = ends.scatter_reduce(1, steps.rank.expand_as(process.seen), process.seen * (steps.step + 1), "amax")
    return steps.by_row(ends) - steps.step
