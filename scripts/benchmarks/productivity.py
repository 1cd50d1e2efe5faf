"""Data envelopment analysis beside a plain loop of one full linear programme a unit."""

import statistics
from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import torchfrontier as tfr
from benchmarks.harness import Section, table, timed

UNITS, TARGET, ROUNDS = 2000, 5, 5
FIRMS, DRAWS, BOOTSTRAP_TARGET = 100, 2000, 20
CASES = [("crs", "output"), ("vrs", "output"), ("vrs", "input")]
INPUTS, OUTPUTS = ["x1", "x2", "x3"], ["y1", "y2"]


def draw_units() -> pd.DataFrame:
    """Three inputs and two outputs, under a curved frontier with decreasing returns."""
    rng = np.random.default_rng(0)
    x, mix = np.exp(0.5 * rng.standard_normal((UNITS, 3))), abs(rng.standard_normal((UNITS, 2)))
    size = x.prod(1) ** 0.3 * np.exp(-0.3 * abs(rng.standard_normal(UNITS)))
    y = mix * (size / np.linalg.norm(mix, axis=1))[:, None]
    return pd.DataFrame(np.hstack([x, y]), columns=INPUTS + OUTPUTS).assign(unit=range(UNITS))


def plain_loop(x: np.ndarray, y: np.ndarray, units: np.ndarray, rts: str, orientation: str) -> list[float]:
    """The units, [unit, quantity], against x and y. Without presolve, which only slows these programmes."""
    convexity = {"A_eq": [np.r_[0, np.ones(len(x))]], "b_eq": [1]} if rts == "vrs" else {}
    peers, sign, scores = np.vstack([x.T, -y.T]), 1 if orientation == "input" else -1, []
    is_input = np.arange(len(peers)) < x.shape[1]
    for unit in units:
        inputs, outputs = unit * is_input, unit * ~is_input
        scaled, limits = (-inputs, -outputs) if orientation == "input" else (outputs, inputs)
        objective, rows = np.r_[sign, np.zeros(len(x))], np.column_stack([scaled, peers])
        scores.append(linprog(objective, rows, limits, **convexity, options={"presolve": False}).x[0] ** sign)
    return scores


def race(data: pd.DataFrame, rts: str, orientation: str) -> tuple[list[str], bool]:
    """In each round we score every unit, and the loop a fifth of them."""
    x, y = data[INPUTS].to_numpy(), data[OUTPUTS].to_numpy()
    ours, theirs, expected = [], 0.0, np.empty(UNITS)
    for turn in range(ROUNDS):
        seconds, scores = timed(
            lambda: tfr.dea(data, inputs=INPUTS, outputs=OUTPUTS, entity="unit", rts=rts, orientation=orientation)
        )
        ours.append(seconds)
        seconds, expected[turn::ROUNDS] = timed(plain_loop, x, y, np.hstack([x, y])[turn::ROUNDS], rts, orientation)
        theirs += seconds
    difference = abs(scores["efficiency"] - expected).max()
    return verdict(f"`{rts}`, {orientation}", statistics.median(ours), theirs, TARGET, difference)


def bootstrap_race(data: pd.DataFrame, rts: str, orientation: str) -> tuple[list[str], bool]:
    """In each round we take all the draws, and the loop solves the programmes of one that is made the same way."""
    options = {"inputs": INPUTS, "outputs": OUTPUTS, "entity": "unit", "rts": rts, "orientation": orientation}
    scores, rng = tfr.dea(data, **options)["efficiency"].to_numpy(), np.random.default_rng(0)
    own, ours, theirs, difference = data[INPUTS + OUTPUTS].to_numpy(), [], [], 0.0
    for _ in range(ROUNDS):
        ours.append(timed(lambda: tfr.dea(data, **options, bootstrap=DRAWS, progress=False))[0])
        drawn, change = data.copy(), (rng.choice(scores[scores < 1], FIRMS) / scores)[:, None]
        drawn[INPUTS if orientation == "input" else OUTPUTS] *= 1 / change if orientation == "input" else change
        seconds, expected = timed(
            plain_loop, drawn[INPUTS].to_numpy(), drawn[OUTPUTS].to_numpy(), own, rts, orientation
        )
        theirs.append(seconds * DRAWS)
        difference = max(difference, abs(tfr.dea(data, **options, reference=drawn)["efficiency"] - expected).max())
    return verdict(
        f"`{rts}`, {orientation}", statistics.median(ours), statistics.median(theirs), BOOTSTRAP_TARGET, difference
    )


def verdict(name: str, ours: float, theirs: float, target: int, difference: float) -> tuple[list[str], bool]:
    row = [name, f"{ours:.2f} s", f"{theirs:.1f} s", f"**{theirs / ours:.0f}×**", f"{target}×", f"{difference:.0e}"]
    return row, theirs / ours >= target and difference < 1e-6


def envelopment(_device: str) -> Iterator[Section]:
    data, header = draw_units(), ["Frontier", "`tfr.dea`", "Plain loop", "Ratio", "Target", "Largest difference"]
    for name, contest, units in (("envelopment", race, data), ("envelopment_bootstrap", bootstrap_race, data[:FIRMS])):
        rows, met = zip(*(contest(units, *case) for case in CASES), strict=True)
        yield Section(name, table(header, list(rows)), all(met))
