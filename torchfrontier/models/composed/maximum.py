"""Finding the highest maximum of the likelihood of one draw per firm, which on real data often has several.

They arise where the model fits badly, so that sources of information disagree: variation within and between firms
about the slopes, the trends in the mean and in the standard deviation about η. One search starts from moment estimates,
and its answer stands if the model then shows no sign of strain. Otherwise other starts follow, among them all those of
each nested model, so that the larger model cannot end lower.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from itertools import count
from typing import NamedTuple

import torch
from torch import Tensor

from torchfrontier.core.compiled.backend import TwoForms
from torchfrontier.core.numerics.batching import choose, is_launch_bound, put, take
from torchfrontier.core.optimise.lbfgs import Bounds, OptimizeResult
from torchfrontier.core.optimise.search import TIE, Search, Start, for_each, highest
from torchfrontier.models.composed import likelihood, moments, reparameterisation
from torchfrontier.models.composed.distributions import NORMAL
from torchfrontier.models.composed.moments import Lines, Shape
from torchfrontier.models.composed.reparameterisation import NOISE, SHAPE, SIGMA, FirmDrawData

_CONDENSED, _GENTLE = 16, 2.5
"""So many artificial periods give the likelihood to eleven digits while |η|(T − 1) is below this."""
_NEARLY_NORMAL = -5.0
"""The shape at which μ/σ_u is about 3."""
_FLAT = 1e-4
"""A maximum that beats the normal limit by less than this says nothing of where the frontier is."""
_APART = 0.05
"""A search that ends so far below the normal limit has not merely stopped short of it."""


class Family(NamedTuple):
    """Which of the distribution's shape and the path's path coefficients a model estimates."""

    shaped: bool
    time_varying: bool

    @staticmethod
    def of(data: FirmDrawData) -> "Family":
        return Family(data.distribution.shaped, bool(data.path.parameters))

    def bounds(self, data: FirmDrawData) -> Bounds:
        bounds = reparameterisation.widest_bounds(data)
        if not self.time_varying:
            bounds.lower[:, data.path_coefs] = bounds.upper[:, data.path_coefs] = 0.0
        return bounds if self.shaped else bounds.hold(SHAPE, data.distribution.plain_shape)

    def nested(self) -> list["Family"]:
        """This family and those within it, smallest first."""
        return [Family(s, b) for s in sorted({False, self.shaped}) for b in sorted({False, self.time_varying})]

    def guesses(self, data: FirmDrawData) -> list["_Guess"]:
        """Where searches start. The first is the moment estimate, and with a shape the second is always tried too."""
        guesses = [_Guess("edge" if self.shaped else "plain", within) for within in (True, False)]
        if self.shaped:
            guesses.insert(1, _Guess("bell", True))
            guesses += [_Guess("plain", True), _Guess("plain", False), _Guess("normal", True)]
        if self.time_varying:
            guesses += [_Guess("plain", within, path_coefs) for within, path_coefs in data.path.guesses]
        if self.shaped and self.time_varying:
            guesses += [_Guess("plain", False, (3.0,) * data.path.size), _Guess("normal", False)]
        return guesses


class _Guess(NamedTuple):
    shape: Shape
    within: bool  # slopes from variation within firms, or else from pooled least squares
    path_coefs: tuple[float, ...] | None = None  # or else their moment estimate, where there is one


def maximise(search: Search, usable: Tensor, family: Family) -> tuple[OptimizeResult, Tensor]:
    """The best point, and which of its coordinates are free there."""
    data, quick = search.data, search
    if data.path.exponential:
        quick = search._replace(data=reparameterisation.condensed(data, _CONDENSED if family.time_varying else 3))
    search = search if family.time_varying else quick
    lines, pooled = Lines.of(quick.data), no_inefficiency(search.data)
    first, every = 1 + family.shaped, sum(len(nested.guesses(data)) for nested in family.nested())
    # A GPU with room to spare runs the further starts beside the first, in case they are wanted.
    at_once = is_launch_bound(search.data.series, every)
    if at_once:
        ends = _from_every_start(search, family, lines, usable)
    else:
        ends = [quick.run(start) for start in _starts(quick.data, lines, [family], usable, first)]
    best = highest(ends[:first])
    doubtful = (usable & ~_unstrained(quick, lines, family, best, pooled)).nonzero().squeeze(1)
    if len(doubtful):
        theirs = search.on(doubtful)
        if at_once:
            further = take(highest(ends), doubtful)
        else:
            further = highest(_from_every_start(theirs, family, *take((lines, usable), doubtful)))
        # One more search frees a nested model's maximum. From any other it is a Newton step, after which the last
        # digits do not depend on which start won.
        best = put(best, doubtful, theirs.resume(further, family.bounds(theirs.data)))
    return _finished(search, usable, family, best, pooled)


def survey(search: Search, wanted: Tensor, family: Family) -> list[tuple[OptimizeResult, Tensor]]:
    """The same from each start of the family and of those within it."""
    data, bounds = search.data, family.bounds(search.data)
    starts = _starts(data, Lines.of(data), family.nested(), wanted)
    ends = search.run_all([Start(end.point, bounds, wanted) for end in search.run_all(starts)])
    pooled = no_inefficiency(data)
    # A search that is lost below least squares has not found that to be a maximum.
    ends = [choose(end.value < pooled.value - _APART, highest(ends), end) for end in ends]
    return [_finished(search, wanted, family, end, pooled, overall=False) for end in ends]


def _finished(
    search: Search,
    usable: Tensor,
    family: Family,
    best: OptimizeResult,
    pooled: OptimizeResult,
    *,
    overall: bool = True,
) -> tuple[OptimizeResult, Tensor]:
    """overall: whether a maximum gives way to a higher one in the normal limit."""
    data = search.data
    stuck = (usable & ~best.converged).nonzero().squeeze(1)
    if len(stuck):
        best = put(best, stuck, _anchored(search.on(stuck), family, take(best, stuck)))
    if family.shaped:
        limit = _or_normal_limit(search, family, best)
        best = choose(overall | (limit.value < best.value + _APART), limit, best)
    none = (best.point[:, SIGMA] <= reparameterisation.LEAST_SIGMA) | (best.value <= pooled.value + TIE)
    best = choose(none, pooled._replace(iterations=best.iterations), best)
    free = family.bounds(data).interior(best.point)
    for place in (data.path_coefs, slice(SIGMA, None)):
        free[:, place] &= ~none[:, None]
    return best, free


def _starts(
    data: FirmDrawData, lines: Lines, families: Sequence[Family], wanted: Tensor, most: int | None = None
) -> list[Start]:
    """The first so many of each family's."""
    within_slopes, zero = moments.within_slopes(data, lines), torch.zeros_like(data.nobs)[:, None]
    slopes = {True: within_slopes, False: 0 * within_slopes}  # the standardised response is already the pooled residual
    jobs: dict[Shape, dict[int, tuple[Bounds, Tensor, Tensor, Tensor]]] = defaultdict(dict)
    places = count()
    for family in families:
        bounds = family.bounds(data)
        for shape, within, given in family.guesses(data)[:most]:
            if family.time_varying and given is None and data.path.exponential:
                path_coefs = moments.decay_estimate(data, lines, slopes[within], shape)
            else:
                path_coefs = torch.cat([zero + bend for bend in given or [0.0] * data.path.size], -1)
            jobs[shape][next(places)] = bounds, wanted, slopes[within], path_coefs

    def start(shape: Shape, job: tuple[Bounds, Tensor, Tensor, Tensor], data: FirmDrawData) -> Start:
        return moments.start(data, *job, shape)

    starts: dict[int, Start] = {}
    for shape, alike in jobs.items():
        starts.update(zip(alike, for_each(partial(start, shape), list(alike.values()), data), strict=True))
    return [starts[place] for place in sorted(starts)]


def _from_every_start(search: Search, family: Family, lines: Lines, wanted: Tensor) -> list[OptimizeResult]:
    """The family's own come first."""
    return search.run_all(_starts(search.data, lines, [family, *family.nested()[:-1]], wanted))


def _anchored(search: Search, family: Family, found: OptimizeResult) -> OptimizeResult:
    """Go on with the frontier and η as coordinates of their own.

    With next to no noise the data pin those down, and in the usual coordinates that is a narrow curved ridge.
    """
    data, anchor = search.data, found.point
    straightened = Search(
        TwoForms(
            lambda point, data: reparameterisation.loglik(point, *data), lambda data: reparameterisation.kernel(*data)
        ),
        lambda point, data: reparameterisation.rounding(point, data[0]),
        (data, anchor),
        search.max_iterations,
    )
    more = straightened.resume(found, family.bounds(data), found.value.isfinite())
    return more._replace(point=reparameterisation.unanchored(more.point, data, anchor))


def _or_normal_limit(search: Search, family: Family, found: OptimizeResult) -> OptimizeResult:
    """Toward the normal limit the likelihood can be so flat that a search stops short, so the limit is tried too."""
    point = found.point
    near = (point[:, SHAPE] < _NEARLY_NORMAL) & (point[:, SHAPE] > NORMAL) & found.value.isfinite()
    # On the way there either the trend in mean inefficiency stays as it is, or, if the regressors absorb that, η does.
    same_trend = _with(point, SHAPE, NORMAL)
    path_coefs, stretch = search.data.path_coefs, torch.exp((point[:, SHAPE, None] - NORMAL) / 4)
    same_eta = _with(same_trend, path_coefs, (point[:, path_coefs].sinh() * stretch).asinh())
    bounds = family.bounds(search.data).hold(SHAPE, NORMAL)
    limit = highest(search.run_all([Start(start, bounds, near) for start in (same_trend, same_eta)]))
    return choose(limit.value > found.value - _FLAT, limit, found)._replace(
        iterations=found.iterations + limit.iterations
    )


def _unstrained(search: Search, lines: Lines, family: Family, found: OptimizeResult, pooled: OptimizeResult) -> Tensor:
    """Whether a maximum has none of the features that go with a second one."""
    data: FirmDrawData = search.data
    point = found.point
    if not data.path.exponential:
        return torch.zeros_like(found.converged)
    visible = found.value - pooled.value > 50
    # The slopes' distance from the pooled ones is the part of inefficiency that the regressors could explain.
    distance = point[:, 1 : data.path_coefs.start].square().sum(-1).sqrt()
    uncorrelated = distance < 0.5 * reparameterisation.SIGMA_UNIT * point[:, SIGMA].sinh()
    long_enough = data.nobs >= 5 * data.firms  # for firms' own series to show a strain
    unstrained = found.converged & visible & uncorrelated & long_enough
    if family.time_varying:
        at = reparameterisation.decode(point, data)
        unstrained &= (moments.trend_misfit(data, lines, at) < 4) & (at.path_coefs[:, 0].abs() < _GENTLE)
    skewed = found.value - search.objective(_with(point, SHAPE, NORMAL), data) > 3
    return unstrained & skewed


def no_inefficiency(data: FirmDrawData) -> OptimizeResult:
    """Pooled least squares."""
    point = _with(torch.zeros_like(reparameterisation.widest_bounds(data).lower), SHAPE, data.distribution.plain_shape)
    point[:, NOISE] = torch.maximum((data.gram[:, -1, -1] / data.nobs).sqrt(), data.least_noise).log()
    value = likelihood.normal_loglik(data.gram[:, -1, -1], data.nobs, point[:, NOISE].exp())
    return OptimizeResult(
        point, value, torch.ones_like(value, dtype=torch.bool), torch.zeros_like(value, dtype=torch.long)
    )


def _with(point: Tensor, coordinate: int | slice, value: Tensor | float) -> Tensor:
    point = point.clone()
    point[:, coordinate] = value
    return point
