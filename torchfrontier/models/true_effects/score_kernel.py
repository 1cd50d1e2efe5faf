"""Scores and their limits in compiled form, for one firm at a time, with values of ξ in the lanes.

rows: [firm, time, 3], the location of u at ξ = 0, its rate, and its scale, which is negative where unobserved.
"""

import math

import numpy as np

from torchfrontier.core.compiled.jit import kernel
from torchfrontier.core.compiled.lanes import Array, at_least, at_most, lanes, total, vectors, where
from torchfrontier.core.compiled.packing import WIDTH
from torchfrontier.core.compiled.special import exp, mills, truncated_variance


@kernel
def expectations(start: int, stop: int, rows: Array, nodes: Array, out: Array) -> None:
    """Weighted sums of E[u] and of E[exp(−u)], in out [firm, time, 2].

    nodes: [firm, 3, block, WIDTH], the values of ξ and the weights of each sum.
    """
    for firm in range(start, stop):
        own = vectors(nodes[firm])
        for period in range(rows.shape[1]):
            location, rate, scale = rows[firm, period, 0], rows[firm, period, 1], rows[firm, period, 2]
            first = second = lanes(0.0)
            for i in range(nodes.shape[2] if scale >= 0 else 0):
                z = location + rate * own[0, i]
                (factor, _, mean), lower = mills(z), z - scale
                squares = where(lower > 0.0, scale * (0.5 * scale - z), where(z > 0.0, -0.5 * z * z, 0.0))
                first, second = first + own[1, i] * mean, second + own[2, i] * mills(lower)[0] / factor * exp(squares)
            out[firm, period, 0], out[firm, period, 1] = scale * total(first), total(second)


@kernel
def quantiles(start: int, stop: int, rows: Array, lattice: Array, share: float, out: Array) -> None:
    """Of h + u, where u is a truncated normal given each point of a lattice, by Newton's method within a bracket.

    lattice: [firm, 3, block, WIDTH], the values of ξ and h, and their weights.
    """
    count, odds = lattice.shape[2], math.sqrt(share / (1 - share))
    kept = vectors(np.zeros((3, count, WIDTH)))
    for firm in range(start, stop):
        points = vectors(lattice[firm])
        for period in range(rows.shape[1]):
            location, rate, scale = rows[firm, period, 0], rows[firm, period, 1], rows[firm, period, 2]
            if not scale >= 0:
                continue
            first = second = lanes(0.0)
            for i in range(count):
                z = kept[0, i] = location + rate * points[0, i]
                factor, kept[1, i], mean = mills(z)
                kept[2, i], whole = points[2, i] / factor, scale * mean + points[1, i]
                first += points[2, i] * whole
                second += points[2, i] * (whole * whole + scale * scale * truncated_variance(z, mean))
            guess, sigma, unit = (
                total(first),
                math.sqrt(max(total(second) - total(first) ** 2, 0.0)),
                1 / max(scale, 1e-100),
            )
            low, high = max(guess - sigma / odds, 0.0), guess + sigma * odds
            guess = max(guess + sigma * math.log(odds), 0.25 * guess)
            for _ in range(60):
                above = density = lanes(0.0)
                for i in range(count):
                    w = at_most(at_least(guess - points[1, i], 0.0) * unit, 1e100)
                    z = kept[0, i] - w
                    factor, _, mean = mills(z)
                    # Φ(z − w) / Φ(z), without two large squares
                    squares = where(z > 0.0, 0.0, where(kept[0, i] > 0.0, -0.5 * z * z, w * (kept[0, i] - 0.5 * w)))
                    left = kept[2, i] * factor * exp(squares)
                    above, density = above + left, density + where(w > 0.0, left * (mean - z), 0.0)
                excess = 1 - share - total(above)
                low, high = (low, guess) if excess > 0 else (guess, high)
                move = -excess / (total(density) * unit)
                if (abs(move) < 1e-4 * sigma and abs(excess) < 1e-4) or not high - low > 1e-7 * sigma:
                    guess += move if abs(move) < 1e-4 * sigma else 0.0
                    break
                guess = guess + move if low < guess + move < high else (low + high) / 2
            out[firm, period] = guess
