"""How far each replication's fits are from the truth."""

from collections.abc import Iterator
from statistics import NormalDist

import torch
from torch import Tensor

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.fit import Fit
from torchfrontier.core.numerics.batching import blockwise, items_per_block
from torchfrontier.core.panel import Panel
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.protocol import has_intervals
from torchfrontier.core.relative import relative_log_efficiency
from torchfrontier.core.status import Status
from torchfrontier.simulation.answers import Answer
from torchfrontier.simulation.columns import COLUMN
from torchfrontier.simulation.correlation import Centred, norm, ranks
from torchfrontier.simulation.drawing import Replications
from torchfrontier.simulation.plan import Metric, Plan

Metrics = dict[str, Tensor]
"""By name, each with a row per replication. `TOTALS` alone is a sum over replications."""

TOTALS = "totals"
"""[fold, 3, firm × time]: each cell's count, and its sums of true and of estimated efficiency."""
FOLDS = 10


def measure(plan: Plan, drawn: Replications, start: int, *, slopes_alone: bool = False) -> list[Metrics]:
    """Fit every estimator to the replications numbered from `start`.

    slopes_alone: whether no other parameters, and no scores' intervals, are held against the truth.
    """
    panel = Panel(drawn.y, drawn.x, drawn.mask, z=drawn.z)
    fits = [Answer.of(label, model, panel, cost=drawn.cost) for label, model in plan.estimators.items()]
    scores, relative = tuple((fit.effect, fit.efficiency) for fit in fits), plan.efficiency == "relative"

    def of_scores(effect: Tensor, mask: Tensor, scores: tuple[tuple[Tensor, Tensor], ...]) -> tuple[Metrics, ...]:
        pattern = ObservationPattern.of(mask)
        return _accuracy(effect, _true_efficiency(effect, pattern, cost=drawn.cost, relative=relative), pattern, scores)

    size = items_per_block("tile", 2 * panel.y[0].numel(), panel.device)
    accuracy = blockwise(of_scores, drawn.effect, panel.mask, scores, size=size)
    measured = [{**_of_slopes(plan, fit, drawn.beta), **more} for fit, more in zip(fits, accuracy, strict=True)]
    if plan.protocol == "paper":
        truth = _true_efficiency(drawn.effect, ObservationPattern.of(panel.mask), cost=drawn.cost, relative=relative)
        for metrics, fit in zip(measured, fits, strict=True):
            metrics[TOTALS] = _totals(fit, panel.mask, truth, start)
    for metrics, label, answer in zip(measured, plan.estimators, fits, strict=True):
        if isinstance(answer.given, Fit) and not slopes_alone:
            metrics |= _of_other_parameters(plan, answer.given, drawn.params)
            metrics |= {} if plan.level is None else _scores_covered(answer.given, drawn, plan.level)
        metrics |= {COLUMN + name: _of_metric(name, label, one, answer, drawn) for name, one in plan.metrics.items()}
    return measured


def join_metrics(parts: list[Metrics]) -> Metrics:
    """The metrics of consecutive batches as one."""
    columns = {name: [part[name] for part in parts] for name in parts[0]}
    return {
        name: torch.stack(values).sum(0) if name == TOTALS else torch.cat(values) for name, values in columns.items()
    }


def _of_slopes(plan: Plan, answer: Answer, truth: Tensor) -> Metrics:
    fit, metrics = (
        answer.given,
        {"status": answer.status.byte(), "beta": answer.beta.double(), "error": answer.beta - truth},
    )
    if plan.level is not None and answer.std_errors is None:
        lower, upper = (limit[:, fit.layout.slopes] for limit in fit.wald_limits(plan.level))
        metrics["covered"] = (lower <= truth) & (truth <= upper)
    elif plan.level is not None and answer.std_errors is not None:
        margin = NormalDist().inv_cdf((1 + plan.level) / 2) * answer.std_errors
        metrics["covered"] = torch.where(margin.isnan(), margin, metrics["error"].abs() <= margin)
    if isinstance(fit, Fit) and fit.dimension is not None:
        metrics["dimension"] = fit.dimension.double()
    return metrics


def _of_other_parameters(plan: Plan, fit: Fit, truth: dict[str, Tensor]) -> Iterator[tuple[str, Tensor]]:
    for name in (name for name in truth if name in fit.param_names):
        place = fit.param_names.index(name)
        yield f"{COLUMN}bias_{name}", fit.params[:, place].detach() - truth[name]
        if plan.level is not None:
            lower, upper = (limit[:, place] for limit in fit.conf_int(level=plan.level))
            yield f"{COLUMN}coverage_{name}", (lower <= truth[name]) & (truth[name] <= upper)


def _scores_covered(fit: Fit, drawn: Replications, level: float) -> Metrics:
    """The share of rows whose interval holds the efficiency that the model means: relative, or absolute."""
    relative, mask = fit.estimator.info.benchmark == "best_firm", fit.panel.mask
    if not (has_intervals(fit.estimator) and (relative or drawn.one_sided)):
        return {}
    truth = _true_efficiency(drawn.effect, ObservationPattern.of(mask), cost=drawn.cost, relative=relative)
    lower, upper = fit.efficiency_interval(level=level)
    held = (lower <= truth + 1e-9) & (truth <= upper + 1e-9)
    return {"coverage_efficiency": held.sum((1, 2)).double() / mask.sum((1, 2))}


def _of_metric(name: str, label: str, metric: Metric, answer: Answer, drawn: Replications) -> Tensor:
    try:
        values = torch.as_tensor(metric(answer.given, drawn.draw)).detach()
    except (LookupError, AttributeError, TypeError, ValueError) as error:
        raise SpecificationError(
            f"The metric {name} fails for {label}: {error} Have it give NaN for an estimator that it does not suit."
        ) from error
    if values.shape != answer.status.shape and not (values.ndim == 0 and values.isnan()):
        raise SpecificationError(
            f"The metric {name} gives {list(values.shape)} for {label}. It must give one number for each replication, "
            f"here [{len(answer.status)}]. The study takes their mean."
        )
    return values.double().expand_as(answer.status)


def _true_efficiency(effect: Tensor, pattern: ObservationPattern, *, cost: bool, relative: bool) -> Tensor:
    advantage = pattern.observed(-effect if cost else effect)
    log_efficiency = relative_log_efficiency(advantage, pattern, 0.0) if relative else advantage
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
            "spearman": Centred.of(ranks(score, mask), mask).correlation(true_ranks)
            + 0 * score.sum(-1),  # NaN has no rank
        }

    return tuple(of(*pair) for pair in scores)


def _totals(fit: Answer, mask: Tensor, truth: Tensor, start: int) -> Tensor:
    used = (mask & (fit.status <= Status.BOUNDARY)[:, None, None]).flatten(1)
    numbers = torch.arange(start, start + len(used), device=used.device)
    folds = (numbers % FOLDS == torch.arange(FOLDS, device=used.device)[:, None]).double()
    parts = used.double(), *(torch.where(used, values.flatten(1).double(), 0.0) for values in (truth, fit.efficiency))
    return torch.stack([folds @ part for part in parts], 1)
