"""Whether fits reach the best optimum that a wide search from random starts finds.

    python scripts/multistart.py CASES.json [MODEL ...]

CASES.json lists panels, each with a `file` (CSV, relative to it), `formula`, `entity`, `time`, `cost`, and
optionally a `query` that picks rows. A miss is a fit that says "converged" and is beaten by more than 0.01.

The random starts go through the model's own objective and optimiser, so this checks its starts and nothing else.
"""

import argparse
import json
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from unittest import mock

import pandas as pd
import torch

import torchfrontier as tfr
from torchfrontier.core.driver import pose
from torchfrontier.core.numerics.batching import take
from torchfrontier.core.optimise import gmm
from torchfrontier.core.optimise.maximisation import Maximisation
from torchfrontier.core.optimise.search import Search, Start
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.core.sample import Observations, Sample
from torchfrontier.models.ags import nlgls
from torchfrontier.models.als.projection import orthonormal_columns
from torchfrontier.models.als.reparameterisation import SubspaceReparameterisation
from torchfrontier.models.factor import completion, kss

TRUNCATED = {"distribution": "truncated_normal"}
VARIANTS: dict[str, list[dict[str, Any]]] = {
    "kalman": [{"dynamics": name} for name in ("level", "trend", "ar1", "stationary_ar1")],
    "tv": [{}],
    "sfa": [{}, {"distribution": "exponential"}, TRUNCATED],
    "pitt_lee": [{}, TRUNCATED],
    "bc92": [{}, TRUNCATED],
    "k90": [{}],
    "ife": [{"factors": number} for number in (1, 2, 3, 4)],
    "lee_schmidt": [{"factors": number} for number in (1, 2, 3)],
    "kss": [{"factors": number} for number in (2, 3)],
    "als": [{"factors": number, "weighting": "white_noise"} for number in (1, 2)],
    "ags": [{}, {"method": "nlgls"}],
    "latent_class": [{}, {"classes": 3}],
    "tre": [{}],
    "gtre": [{}],
    "dynamic": [{}],
}
STARTS = {"tre": 6, "gtre": 6, "dynamic": 6, "latent_class": 48, "ags": 12}
USUAL_STARTS, MISS = 32, 0.01
RANDOM = torch.Generator().manual_seed(0)


def normal(*shape: int) -> torch.Tensor:
    return torch.randn(shape, generator=RANDOM, dtype=torch.float64)


def shaken(point: torch.Tensor, number: int) -> torch.Tensor:
    return point + (0.3, 0.7, 1.5)[number % 3] * normal(*point.shape)


def posed(estimator: Any, panel: tfr.Panel) -> Any:
    return pose(estimator, Observations(panel.y, panel.x, panel.z, ObservationPattern.of(panel.mask)))[0]


@contextmanager
def watching(owner: Any, name: str, watcher: Callable[..., None]) -> Iterator[None]:
    """Calls watcher(result, *arguments) after each call of a function."""
    original = getattr(owner, name)

    def watched(*arguments: Any) -> Any:
        result = original(*arguments)
        watcher(original, result, *arguments)
        return result

    with mock.patch.object(owner, name, watched):
        yield


def of_likelihood(estimator: Any, panel: tfr.Panel, count: int) -> float:
    """Shakes the points at which the model's own searches began and ended, within the widest of their bounds."""
    calls: list[tuple[Search, Start, Any]] = []
    problem, ways = posed(estimator, panel), []
    with (
        watching(Search, "_search_from", lambda _, end, search, start: calls.append((search, start, end))),
        watching(Maximisation, "search", lambda _, __, how, *___: ways.append(how)),
    ):
        reported = estimator.estimate(problem)
    size = calls[-1][1].point.shape[1]
    calls = [call for call in calls if call[1].point.shape[1] == size and len(call[1].point)]
    freest = max(reversed(calls), key=lambda call: int((~call[1].bounds.held).sum(-1).max()))
    row = (~freest[1].bounds.held).sum(-1).argmax()[None]
    search, bounds = freest[0].on(row)._replace(max_iterations=300), take(freest[1].bounds, row)
    if ways:
        data, solution = ways[0].data(problem), ways[0].solution
        search = ways[0].search(data, 300)
    else:  # dynamic, which refines its rule between searches
        data, solution = estimator._data(problem), estimator._solution
    visited = torch.cat([part for _, start, end in calls for part in (start.point, end.point)])
    picks = visited[torch.randint(len(visited), (count,), generator=RANDOM)]
    wanted = torch.ones(1, dtype=torch.bool)
    ends = search.run_all([Start(shaken(pick[None], number), bounds, wanted) for number, pick in enumerate(picks)])
    solutions = [solution(end, data) for end in ends if end.converged]
    # A start with every variance at zero stalls there, and is taken for an exact fit.
    maxima = [one.loglik for one in solutions if one.status <= tfr.Status.BOUNDARY and one.loglik.isfinite()]
    return max([0.0] + [float(loglik - reported.loglik) for loglik in maxima])


def of_moments(estimator: Any, panel: tfr.Panel, count: int) -> float:
    """In each step of the fit, under that step's own weights. NLGLS's second is unbounded, and is left out."""
    gaps = [0.0]

    def wider(original: Any, found: Any, starts: Any, search: Search, free: Any, information: Any) -> None:
        jobs = torch.zeros(count).long()
        points = torch.cat([torch.where(free, shaken(starts[0][0], n), starts[0][0]) for n in range(count)])
        copies = search.on(jobs)._replace(max_iterations=120)
        more = original([(points, jobs == 0)], copies, free[jobs], information)
        gaps.append(float(more.value.masked_fill(~more.converged, -torch.inf).max() - found.value))

    with watching(gmm, "best_from", wider), watching(nlgls, "best_from", wider):
        estimator.fit(panel)
    return max(gaps[:2] if getattr(estimator, "method", "") == "nlgls" else gaps)


def of_factors(estimator: Any, panel: tfr.Panel, count: int) -> float:
    """Least squares from random factors. Under ife the variables are taken about their period means."""
    problem, fitted = posed(estimator, panel), estimator.fit(panel)
    if estimator.name == "ife":
        return max(0.0, of_interactive_effects(estimator, problem, count) - float(fitted.solution.loglik))
    form, present = estimator._form, panel.mask.any(1).expand(count, -1)
    copies, resolution = take(
        (Sample(problem.statistics.series.mT.contiguous(), problem.pattern), problem.resolution),
        torch.zeros(count).long(),
    )
    width = form.fixed + form.moving
    space = normal(count, present.shape[1], width).cumsum(1)
    space[..., : form.fixed] = 1.0
    rotation = torch.linalg.qr(normal(count, width, width)).Q
    reparam = SubspaceReparameterisation.at(form, copies, resolution, orthonormal_columns(space, present), rotation)
    for _ in range(3):
        reparam, end = reparam.maximise(torch.ones(count, dtype=torch.bool), 80)
    best = end.value.nan_to_num(-torch.inf).max() - 0.5 * problem.pattern.nobs * (1 + torch.tensor(2 * torch.pi).log())
    return max(0.0, float(best - fitted.solution.loglik))


def of_interactive_effects(estimator: Any, problem: Any, count: int) -> float:
    """Bai's iteration from random slopes, with the gaps filled by the last fit. It shares no code with the model."""
    seen, variables = problem.pattern.mask.expand_as(problem.observations.y)[0], problem.statistics.series[0]
    x, y, nobs = variables[:-1], variables[-1], seen.sum()
    projection = torch.linalg.pinv(x.flatten(1).T)
    beta = torch.stack([shaken(torch.zeros(len(x), dtype=y.dtype), number) for number in range(count)])
    fit = torch.zeros(count, *y.shape, dtype=y.dtype)
    for _ in range(300):
        filled = torch.where(seen, y - torch.einsum("sk,knt->snt", beta, x), fit)
        mean = filled.mean(1, keepdim=True)
        factors = torch.linalg.eigh((filled - mean).mT @ (filled - mean)).eigenvectors[..., -estimator.factors :]
        fit = mean + (filled - mean) @ factors @ factors.mT
        beta = ((y - fit) * seen).flatten(1) @ projection.T
    squares = ((y - torch.einsum("sk,knt->snt", beta, x) - fit) * seen).square().sum((1, 2)).min()
    return float(-0.5 * nobs * (1 + (2 * torch.pi * squares / nobs).log()))


def of_completion(estimator: Any, panel: tfr.Panel, count: int) -> float:
    """The likelihood by which kss fills gaps, from random factors. A complete panel needs no search."""
    gaps = [0.0]

    def wider(original: Any, found: Any, residuals: Any, dimension: Any, wanted: Any, iterations: int) -> None:
        def guess(residuals: Any) -> Any:
            model = usual(residuals)
            functions = normal(*model.functions.shape[:2], int(dimension.max())).cumsum(1) / 2
            return model._replace(functions=functions * model.functions)

        values, usual, jobs = [], completion.first_guess, torch.zeros(count).long()

        def value(_: Any, end: Any, objective: Any, data: Any, *others: Any) -> None:
            values.append(float(objective(end.point, data).nan_to_num(-torch.inf).max()))

        with watching(completion, "maximise", value):
            original(residuals, dimension, wanted, iterations)
            own = max(values)
            alone = mock.patch.object(completion, "loosely_linked", return_value=False, create=True)
            with mock.patch.object(completion, "first_guess", guess), alone:
                original(*take((residuals, dimension, wanted), jobs), iterations)
        gaps.append(max(values) - own)

    with watching(kss, "completed", wider):
        estimator.fit(panel)
    return max(gaps)


CHECKS = {"ife": of_factors, "lee_schmidt": of_factors, "kss": of_completion, "als": of_moments, "ags": of_moments}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", type=Path)
    parser.add_argument("models", nargs="*", metavar="MODEL", default=list(VARIANTS))
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tfr.FrontierWarning)
    for model in arguments.models:
        checked = missed = 0
        for case in json.loads(arguments.cases.read_text(encoding="utf-8")):
            data = pd.read_csv(arguments.cases.parent / case["file"])
            data = data.query(case["query"]) if "query" in case else data
            for options in VARIANTS[model]:
                keys = {name: case[name] for name in ("entity", "time", "cost")}
                try:
                    result = tfr.fit(case["formula"], data, **keys, model=model, **options)
                except tfr.FrontierError:
                    continue
                if not result.converged:
                    continue
                fit, check = result.member.fit, CHECKS.get(model, of_likelihood)
                with torch.no_grad():
                    gap = check(fit.estimator, fit.panel, STARTS.get(model, USUAL_STARTS))
                checked, missed = checked + 1, missed + (gap > MISS)
                if gap > MISS:
                    print(f"  {Path(case['file']).stem} {options}: beaten by {gap:.3f}", flush=True)
        print(f"{model}: {missed} of {checked} missed", flush=True)


if __name__ == "__main__":
    main()
