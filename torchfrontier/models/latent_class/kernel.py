"""The mixture's likelihood  and the EM algorithm of `clustering.py`, in compiled form."""

import numpy as np

from torchfrontier.core.compiled.cells import add_products, residuals, rows_in, scratch
from torchfrontier.core.compiled.jit import kernel, step
from torchfrontier.core.compiled.lanes import Array, Lanes, at_least, lanes, sqrt, total, vectors
from torchfrontier.core.compiled.packing import HEADER, LENGTH, SEEN, WIDTH
from torchfrontier.core.compiled.special import exp, log
from torchfrontier.models.composed.kernel import ENTRIES, store, stored
from torchfrontier.models.composed.row_kernel import (
    BY_RESIDUAL,
    DENSITY,
    KEPT,
    OWN,
    RESIDUAL,
    SEARCHED,
    SLOPES,
    add_gradient,
    decode,
    densities,
    determinants,
    error_in,
    finish_gradient,
    linear,
    places,
    pull_back,
)

CLASSES, VARYING, ODDS_TERMS, BY_FIRM, SOURCES = range(OWN, OWN + 5)
"""The options. Last are the places in a point of each class's departures, or −1, and of its error's coordinates. The
numbers are the basis of the varying terms."""
_JOINT, _PRIOR, _BY_ODDS = range(3)


@step
def _normalise(logs: Array) -> Lanes:
    """Turns logarithms into shares that sum to 1, and gives the logarithm of what they summed to."""
    top, whole = logs[0], lanes(0.0)
    for group in range(1, len(logs)):
        top = at_least(top, logs[group])
    for group in range(len(logs)):
        logs[group] = exp(logs[group] - top)
        whole += logs[group]
    for group in range(len(logs)):
        logs[group] /= whole
    return top + log(whole)


@kernel
def loglik(point: Array, gradient: Array, cells: Array, basis: Array, options: Array) -> float:
    """The sum of `Classes.terms`, or outside a search the same at the model's parameters."""
    classes, varying, terms = options[CLASSES], options[VARYING], options[ODDS_TERMS]
    first, end, odds_at = 1 + options[SLOPES], places(options)[2], len(point) - (classes - 1) * terms
    sources = options[SOURCES:].reshape(classes, -1)
    odds_column = first + determinants(options) if terms > 1 else SEEN
    params, jacobians = np.zeros((classes, first + end)), np.zeros((classes, end + 1, end))
    coordinates = np.zeros(end + 1)
    for group in range(classes):
        for place in range(sources.shape[1] - varying):
            coordinates[place] = point[sources[group, varying + place]]
        for place in range(end):
            params[group, first + place], jacobians[group, place, place] = coordinates[place], 1.0
        if options[SEARCHED]:
            params[group, 0] = decode(coordinates, options, params[group][first:], jacobians[group])
        for place in range(first):
            params[group, place] += point[place]
            for term in range(varying if sources[group, 0] >= 0 else 0):
                params[group, place] += point[sources[group, term]] * basis[term * first + place]
    usual = scratch(classes, ENTRIES)
    for group in range(classes):
        store(error_in(vectors(cells[0]), 0, params[group][first:], options)[0], usual[group])

    kept, sums = vectors(np.zeros((classes, KEPT + 1, cells.shape[1], WIDTH))), scratch(classes, first + end + terms)
    unit, by_firm, value = scratch(3, classes), options[BY_FIRM] > 0, lanes(0.0)
    for number in range(len(cells)):
        block, rows = vectors(cells[number]), rows_in(cells[number])
        for group in range(classes):
            own, error = params[group], stored(usual[group])
            residuals(block, rows, own[0], own[1:first], kept[group, RESIDUAL])
            unit[_JOINT, group] = densities(block, rows, own[first:], options, error, kept[group], not by_firm)
        for start in range(min(rows, 1) if by_firm else rows):  # the rows that have one class
            stop, present = rows if by_firm else start + 1, block[start, SEEN]
            share = 1.0 / at_least(block[HEADER, LENGTH], 1.0) if by_firm else lanes(1.0)
            for group in range(classes):
                odds = lanes(0.0)
                for row in range(start, stop if group < classes - 1 else start):
                    odds += share * linear(block, row, odds_column, point, odds_at + group * terms, terms)
                unit[_PRIOR, group] = odds
                unit[_JOINT, group] = odds + (unit[_JOINT, group] if by_firm else kept[group, DENSITY, start])
            value += present * (_normalise(unit[_JOINT]) - _normalise(unit[_PRIOR]))
            for group in range(classes):
                weight = unit[_JOINT, group]
                for row in range(start, stop):
                    kept[group, KEPT, row] = share * (weight - unit[_PRIOR, group])
                    for part in range(BY_RESIDUAL, KEPT):
                        kept[group, part, row] *= weight
        for group in range(classes):
            add_gradient(block, rows, kept[group], options, sums[group])
            add_products(block, rows, kept[group, KEPT], odds_column, sums[group][first + end :])
    if len(gradient):
        gradient.fill(0.0)
        by_params = np.zeros(first + end)
        for group in range(classes):
            finish_gradient(sums[group], params[group][first:], options, by_params)
            pull_back(jacobians[group], by_params[first:], by_params[0], coordinates)
            for place in range(end):
                gradient[sources[group, varying + place]] += coordinates[place]
            for place in range(first):
                gradient[place] += by_params[place]
                for term in range(varying if sources[group, 0] >= 0 else 0):
                    gradient[sources[group, term]] += by_params[place] * basis[term * first + place]
            for term in range(terms if group < classes - 1 else 0):
                gradient[odds_at + group * terms + term] = total(sums[group, first + end + term])
    return total(value)


@kernel
def improved(start: int, stop: int, products: Array, rows: Array, steps: int, mixtures: Array, loglik: Array) -> None:
    """So many steps of the EM algorithm, with a mixture in each lane.

    mixtures: [batch, block, class, entry, WIDTH], with the coefficients, σ and the log of the share as entries.
    """
    size, classes = products.shape[2], mixtures.shape[2]
    pairs = size * (size + 1) // 2
    outer, sums, gram = scratch(classes, pairs + 2), scratch(classes, pairs + 2), scratch(size, size)
    joint, flat = scratch(1, classes)[0], np.zeros((products.shape[1], pairs + 2))
    for job in range(start, stop):
        member, number = divmod(job, mixtures.shape[1])
        own, units = vectors(mixtures[member, number]), 0
        for unit in range(products.shape[1]):  # those with rows: their products, their count, and a 1
            if rows[member, unit] > 0:
                for i in range(size):
                    for j in range(i + 1):
                        flat[units, i * (i + 1) // 2 + j] = products[member, unit, i, j]
                flat[units, pairs], flat[units, pairs + 1], units = rows[member, unit], 1.0, units + 1
        for _ in range(steps):
            for group in range(classes):
                weight = -1.0 / (own[group, size - 1] * own[group, size - 1])
                for i in range(size):
                    one = -own[group, i] if i < size - 1 else lanes(1.0)
                    for j in range(i + 1):
                        outer[group, i * (i + 1) // 2 + j] = weight * one * (0.5 * one if i == j else -own[group, j])
                outer[group, pairs], outer[group, pairs + 1] = -log(own[group, size - 1]), own[group, size]
                for pair in range(pairs + 2):
                    sums[group, pair] = lanes(0.0)
            value = lanes(0.0)
            for unit in range(units):
                for group in range(classes):
                    even = odd = lanes(0.0)
                    for pair in range(pairs + 2):
                        even, odd = odd, even + flat[unit, pair] * outer[group, pair]
                    joint[group] = even + odd
                value += _normalise(joint)
                for group in range(classes):
                    weight = joint[group]
                    for pair in range(pairs + 2):
                        sums[group, pair] += flat[unit, pair] * weight
            vectors(loglik[member])[number] = value
            for group in range(classes):
                for i in range(size):
                    for j in range(i + 1):
                        gram[j, i] = sums[group, i * (i + 1) // 2 + j] + (1e-2 if i == j else 0.0)
                for pivot in range(size - 1):
                    for i in range(pivot + 1, size):
                        factor = gram[pivot, i] / gram[pivot, pivot]
                        for j in range(i, size):
                            gram[i, j] -= factor * gram[pivot, j]
                for i in range(size - 2, -1, -1):
                    left = gram[i, size - 1]
                    for j in range(i + 1, size - 1):
                        left -= gram[i, j] * own[group, j]
                    own[group, i] = left / gram[i, i]
                own[group, size - 1] = sqrt((gram[size - 1, size - 1] + 1.0) / (sums[group, pairs] + 1.0))
                own[group, size] = log((sums[group, pairs + 1] + 1e-3) / (units + 1e-3 * classes))
