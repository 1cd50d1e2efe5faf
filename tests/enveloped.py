"""Firms for data envelopment analysis, and its textbook programmes, one `linprog` a unit in the data's own units."""

import numpy as np
import pandas as pd
from scipy.optimize import linprog

X, Y = ["x0", "x1"], ["y0", "y1"]
ROLES = {"inputs": X, "outputs": Y, "entity": "firm"}
SIGN = np.array([1, 1, -1, -1])


def firms(n=14, kind="plain", seed=0, years=1):
    """Beside the quantities: prices w and p, a fixed input k and a bad output b."""
    rng = np.random.default_rng(seed)
    names = [*X, *Y, "k", "b", "w0", "w1", "p0", "p1"]
    values = np.exp(0.4 * rng.normal(size=(n * years, len(names))))
    values[:, :6] *= np.exp((4 if kind == "sizes" else 0.5) * rng.normal(size=(n * years, 1)))
    if kind == "ties":
        values[:, :6] = rng.integers(1, 4, (n * years, 6))
    if kind == "zeros":
        values[:, [1, 3, 4, 5]] *= rng.random((n * years, 4)) > 0.3
    year, firm = np.divmod(np.arange(n * years), n)
    return pd.DataFrame(values, columns=names).assign(firm=firm, year=2000 + year)


def least(costs, rows, limits, rts, peers, *, equal=(), free=0):
    """The first variables are the peers' weights, and the last `free` ones may be negative. NaN if there is none."""
    rows, limits, ones = np.array(rows, float), np.array(limits, float), 1.0 * (np.arange(len(costs)) < peers)
    signs = {"crs": [], "nirs": [1], "ndrs": [-1]}.get(rts, [1, -1])
    found = linprog(
        costs,
        np.vstack([rows, -rows[list(equal)], *(sign * ones for sign in signs)]),
        np.r_[limits, -limits[list(equal)], signs],
        bounds=[(0, None)] * (len(costs) - free) + [(None, None)] * free,
        integrality=ones if rts == "fdh" else None,
    )
    return found.fun if found.success else np.nan


def longest_step(start, direction, peers, rts, sign=SIGN, equal=()):
    rows = np.column_stack([(peers * sign).T, direction])
    return -least(np.r_[np.zeros(len(peers)), -1], rows, start * sign, rts, len(peers), equal=equal, free=1)


def farrell(own, peers, rts, side, sign=SIGN, moves=None, equal=()):
    moves = (sign > 0) == (side == "input") if moves is None else np.array(moves, bool)
    step = longest_step(own, own * moves, peers, rts, sign, equal)
    return 1 - step if side == "input" else 1 / (1 + step) if step > 1e-9 - 1 else np.nan


def tone(own, peers, rts, of_inputs, of_outputs, sign=SIGN):
    """The slack-based measure, made linear as by Charnes and Cooper. Variables: t·λ, t·slack, t."""
    k, ones = len(own), np.ones(len(peers))
    equal = [*np.column_stack([(peers * sign).T, np.eye(k), -own * sign]), np.r_[0 * ones, of_outputs / own, 1]]
    size = np.r_[ones, np.zeros(k), -1] * {"crs": [[0]], "vrs": [[1], [-1]], "nirs": [[1]], "ndrs": [[-1]]}[rts]
    return linprog(np.r_[0 * ones, -np.divide(of_inputs, own), 1], size, 0 * size[:, 0], equal, np.r_[0 * own, 1]).fun


def mixed(peers, rivals, names, keys=("firm",)):
    """What each row's peers add up to."""
    quantities = rivals.set_index("firm").loc[peers["peer"], names].reset_index(drop=True)
    return quantities.mul(peers["weight"], axis=0).groupby([peers[key] for key in keys]).sum()
