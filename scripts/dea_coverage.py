#!/usr/bin/env python
"""How often DEA's 95% intervals cover the truth, on designs that suit the bootstrap and on some that do not.

    python scripts/dea_coverage.py [scores] [malmquist] [regression] [--effort 1] [--write docs/dea-bootstrap.md]

Every sample has 100 firms. A cell gives the share covered, and its Monte Carlo standard error.
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
import pandas as pd
from benchmarks.harness import Section, table
from scipy import stats

import torchfrontier as tfr

FIRMS, DRAWS = 100, 200
Generator = np.random.Generator
Inefficiency = Callable[[Generator, np.ndarray], np.ndarray]
"""−log efficiency, given the firms' sizes."""

INEFFICIENCY: dict[str, Inefficiency] = {
    "Half-normal": lambda rng, size: 0.3 * abs(rng.normal(size=FIRMS)),
    "Exponential": lambda rng, size: rng.exponential(1 / 3, FIRMS),
    "Uniform efficiency": lambda rng, size: -np.log(rng.uniform(0.4, 1, FIRMS)),
    "Half-normal, growing with size": lambda rng, size: 0.06 * size * abs(rng.normal(size=FIRMS)),
    "Gamma: few firms near the frontier": lambda rng, size: rng.gamma(2, 0.15, FIRMS),
}


def frontier(rng: Generator, inputs: int, rts: str, *, unlike: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Efficient firms of a Cobb–Douglas technology, whose elasticity of scale is 1 or 0.5."""
    x = np.exp(1.5 * rng.normal(size=(FIRMS, inputs))) if unlike else rng.uniform(1, 10, (FIRMS, inputs))
    return x, x.prod(1) ** ((1 if rts == "crs" else 0.5) / inputs)


def as_table(x: np.ndarray, y: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame(x).add_prefix("x").assign(y=y, firm=range(FIRMS))


def roles(inputs: int) -> dict:
    return {"inputs": [f"x{n}" for n in range(inputs)], "outputs": "y", "entity": "firm", "progress": False}


def covers(limits: pd.DataFrame | pd.Series, truth: np.ndarray | float, suffix: str = "") -> float:
    return float(np.mean((limits[f"lower{suffix}"] <= truth) & (truth <= limits[f"upper{suffix}"])))


def cell(shares: Iterable[float]) -> str:
    values = 100 * np.array(list(shares))
    return f"{values.mean():.0f}% ± {stats.sem(values):.0f}"


def of_scores(seed: int, inefficiency: Inefficiency, inputs: int, rts: str, unlike: bool) -> float:
    """Half of the samples waste inputs, and half lose output."""
    rng, side = np.random.default_rng(seed), ("output", "input")[seed % 2]
    x, y = frontier(rng, inputs, rts, unlike=unlike)
    truth = np.exp(-inefficiency(rng, x.mean(1)))
    data = as_table(x / truth[:, None], y) if side == "input" else as_table(x, y * truth)
    return covers(tfr.dea(data, **roles(inputs), rts=rts, orientation=side, bootstrap=DRAWS, seed=seed), truth)


def scores(effort: float) -> str:
    def row(name: str, inefficiency: Inefficiency, inputs: int = 1, *, unlike: bool = False) -> list[str]:
        samples = {"crs": 150 if inputs == 1 else 40, "vrs": 80 if inputs == 1 else 30, "fdh": 10}
        cells = [
            cell(of_scores(seed, inefficiency, inputs, rts, unlike) for seed in range(round(effort * count)))
            for rts, count in samples.items()
        ]
        return [name, str(inputs + 1), *cells]

    rows = [row(name, inefficiency) for name, inefficiency in INEFFICIENCY.items()]
    rows.insert(3, row("Half-normal, with firms of very unlike size", INEFFICIENCY["Half-normal"], unlike=True))
    rows += [row("Half-normal", INEFFICIENCY["Half-normal"], inputs) for inputs in (2, 4, 6)]
    return table(["Inefficiency", "Variables", "`crs`", "`vrs`", "`fdh`"], rows)


def of_growth(seed: int, inputs: int, rts: str) -> list[float]:
    """The frontier rises by a tenth, inefficiency persists, and each input changes by about a fifth."""
    rng = np.random.default_rng(seed)
    before = frontier(rng, inputs, rts)[0]
    x = np.stack([before, before * np.exp(0.2 * rng.normal(size=before.shape))])
    efficiency = np.exp(-0.3 * abs(0.8 * rng.normal(size=FIRMS) + 0.6 * rng.normal(size=(2, FIRMS))))
    y = x.prod(2) ** ((1 if rts == "crs" else 0.5) / inputs) * efficiency * [[1], [1.1]]
    data = pd.concat([as_table(x[year], y[year]).assign(year=year) for year in (0, 1)])
    index = tfr.malmquist(data, **roles(inputs), time="year", decompose=rts == "vrs", bootstrap=DRAWS // 2, seed=seed)
    catching_up = efficiency[1] / efficiency[0]
    if rts == "vrs":
        return [covers(index, catching_up, ":pure_efficiency_change")]
    return [covers(index, 1.1 * catching_up), covers(index, catching_up, ":efficiency_change")]


def malmquist(effort: float) -> str:
    rows = []
    for inputs in (1, 2, 4):
        samples = {"crs": 80 if inputs == 1 else 25, "vrs": 12}
        found = [[of_growth(seed, inputs, rts) for seed in range(round(effort * n))] for rts, n in samples.items()]
        cells = [cell(shares) for part in found for shares in zip(*part, strict=True)]
        rows.append([str(inputs + 1), "Exact" if inputs == 1 else cells[0], *cells[1:]])
    return table(["Variables", "The index", "Efficiency change", "Pure efficiency change"], rows)


def of_regression(seed: int, inputs: int, algorithm: int, truncated: bool) -> float:
    """The interval of a slope of 0.5 in the assumed model, or else of an effect of zero."""
    rng = np.random.default_rng(seed)
    (x, y), z = frontier(rng, inputs, "vrs"), rng.normal(size=FIRMS)
    mean = 1.5 + 0.5 * z
    distance = stats.truncnorm.rvs((1 - mean) / 0.5, np.inf, mean, 0.5, random_state=rng)
    distance = distance if truncated else np.exp(rng.exponential(1 / 3, FIRMS))
    options = {"rts": "vrs", "determinants": "z", "algorithm": algorithm, "bootstrap": DRAWS, "seed": seed}
    slope = tfr.fit_dea(as_table(x, y / distance).assign(z=z), **roles(inputs), **options).tidy().loc["z"]
    return covers(slope, 0.5) if truncated else float(slope["effect_lower"] <= 0 <= slope["effect_upper"])


def regression(effort: float) -> str:
    designs = [("As assumed", 1, True), ("As assumed", 4, True), ("A long tail, and no effect", 1, False)]
    rows = [
        [name, str(inputs + 1)]
        + [cell(of_regression(seed, inputs, way, truncated) for seed in range(round(60 * effort))) for way in (1, 2)]
        for name, inputs, truncated in designs
    ]
    return table(["Distances", "Variables", "Algorithm 1", "Algorithm 2"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (scores, malmquist, regression)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default all")
    parser.add_argument("--effort", type=float, default=1.0, help="multiplies the number of samples")
    parser.add_argument("--write", type=Path, help="a Markdown file whose marked sections are replaced")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    warnings.simplefilter("ignore", tfr.FrontierWarning)
    for name in arguments.names or parts:
        section = Section(name, parts[name](arguments.effort))
        print(section.text, end="\n\n", flush=True)
        if arguments.write:
            section.write(arguments.write)


if __name__ == "__main__":
    main()
