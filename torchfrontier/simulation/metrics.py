"""How far each replication's fits are from the truth."""

from dataclasses import replace

import torch
from torch import Tensor

from torchfrontier.core.fit import Fit
from torchfrontier.core.numerics.batching import blockwise, items_per_block
from torchfrontier.core.panel import Panel
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.relative import relative_log_efficiency
from torchfrontier.simulation.correlation import Centred, norm, ranks
from torchfrontier.simulation.drawing import Replications
from torchfrontier.simulation.plan import Plan

Metrics = dict[str, Tensor]
"""By name, each with a row per replication. `TOTALS` alone is a sum over replications."""

TOTALS = "totals"
"""[fold, 3, firm × time]: each cell's count, and its sums of true and of estimated efficiency."""
FOLDS = 10


def measure(plan: Plan, drawn: Replications, start: int) -> list[Metrics]:
    """Fit every estimator to the replications numbered from `start`."""
    panel = Panel(drawn.y, drawn.x, drawn.mask, z=drawn.z)
    fits = [(replace(model, cost=True) if drawn.cost else model).fit(panel) for model in plan.estimators.values()]
    scores = tuple((fit.effect, fit.efficiency) for fit in fits)

    def of_scores(effect: Tensor, mask: Tensor, scores: tuple[tuple[Tensor, Tensor], ...]) -> tuple[Metrics, ...]:
        pattern = ObservationPattern.of(mask)
        return _accuracy(effect, _true_efficiency(plan, effect, pattern, drawn.cost), pattern, scores)

    size = items_per_block("tile", 2 * panel.y[0].numel(), panel.device)
    accuracy = blockwise(of_scores, drawn.effect, panel.mask, scores, size=size)
    measured = [{**_of_slopes(plan, fit, drawn.beta), **more} for fit, more in zip(fits, accuracy, strict=True)]
    if plan.protocol == "paper":
        truth = _true_efficiency(plan, drawn.effect, ObservationPattern.of(panel.mask), drawn.cost)
        for metrics, fit in zip(measured, fits, strict=True):
            metrics[TOTALS] = _totals(fit, truth, start)
    return measured


def join(parts: list[Metrics]) -> Metrics:
    """The metrics of consecutive batches as one."""
    columns = {name: [part[name] for part in parts] for name in parts[0]}
    return {
        name: torch.stack(values).sum(0) if name == TOTALS else torch.cat(values) for name, values in columns.items()
    }


def _of_slopes(plan: Plan, fit: Fit, truth: Tensor) -> Metrics:
    metrics = {"status": fit.status.byte(), "beta": fit.beta.double(), "error": fit.beta - truth}
    if plan.level is not None:
        lower, upper = (limit[:, fit.layout.slopes] for limit in fit.wald_limits(plan.level))
        metrics["covered"] = (lower <= truth) & (truth <= upper)
    if fit.dimension is not None:
        metrics["dimension"] = fit.dimension.double()
    return metrics


def _true_efficiency(plan: Plan, effect: Tensor, pattern: ObservationPattern, cost: bool) -> Tensor:
    advantage = pattern.observed(-effect if cost else effect)
    log_efficiency = advantage if plan.efficiency == "absolute" else relative_log_efficiency(advantage, pattern, 0.0)
    return log_efficiency.clamp(-700.0, 0.0).exp_()


def _accuracy(
    effect: Tensor, efficiency: Tensor, pattern: ObservationPattern, scores: tuple[tuple[Tensor, Tensor], ...]
) -> tuple[Metrics, ...]:
    mask = None if pattern.complete else pattern.mask.flatten(1)

    def deviations(effect: Tensor) -> Tensor:
        """From each period's mean, since models differ in whether effects hold the intercept and the common trend."""
        effect = pattern.observed(effect)
        mean = (
            effect.mean(1, keepdim=True)
            if pattern.complete
            else effect.sum(1, keepdim=True) / pattern.mask.sum(1, keepdim=True)
        )
        return pattern.observed(effect - mean).flatten(1)

    def normalised_mse(estimate: Tensor, truth: Tensor, size: Tensor) -> Tensor:
        return torch.where(size > 0, (norm(estimate - truth) / size).square(), torch.nan)

    true_effect, true_score = deviations(effect), pattern.observed(efficiency).flatten(1)
    effect_size, score_size = norm(true_effect), norm(true_score)
    true_values, true_ranks = Centred.of(true_score, mask), Centred.of(ranks(true_score, mask), mask)

    def of(effect: Tensor, efficiency: Tensor) -> Metrics:
        score = pattern.observed(efficiency.double()).flatten(1)
        return {
            "mse_effect": normalised_mse(deviations(effect.double()), true_effect, effect_size),
            "mse_efficiency": normalised_mse(score, true_score, score_size),  # Duygun, Kutlu and Sickles, eq. 10
            "pearson": Centred.of(score, mask).correlation(true_values),
            "spearman": Centred.of(ranks(score, mask), mask).correlation(true_ranks),
        }

    return tuple(of(*pair) for pair in scores)


def _totals(fit: Fit, truth: Tensor, start: int) -> Tensor:
    used = (fit.panel.mask & fit.converged[:, None, None]).flatten(1)
    numbers = torch.arange(start, start + len(used), device=used.device)
    folds = (numbers % FOLDS == torch.arange(FOLDS, device=used.device)[:, None]).double()
    parts = used.double(), *(torch.where(used, values.flatten(1).double(), 0.0) for values in (truth, fit.efficiency))
    return torch.stack([folds @ part for part in parts], 1)
