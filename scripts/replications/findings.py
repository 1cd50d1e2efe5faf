"""The figures by which docs/replications.md explains where it differs from the papers."""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import pandas as pd
import torch
from benchmarks.harness import table

import torchfrontier as tfr
from torchfrontier.simulation.designs import DESIGNS

FILTERED = tfr.estimator("kalman", effects="filtered")
CLEAR = 1.25
"""One error is clearly below another if it is so many times smaller."""


def study(design: object, estimators: dict[str, object], **options: object) -> pd.DataFrame:
    options = {"n_firms": 50, "n_periods": 60, "replications": 100, "protocol": "paper"} | options
    return tfr.simulate(design, estimators=estimators, progress=False, **options).table()


def dks3_without_constant(random: tfr.Random, batch: int, n_firms: int, n_periods: int) -> tfr.Draw:
    """The waves average zero over the periods, so a firm's mean effect is its constant."""
    drawn = DESIGNS["dks3"](random, batch, n_firms, n_periods)
    constant = drawn.effect.mean(-1, keepdim=True)
    return replace(drawn, y=drawn.y - constant, effect=drawn.effect - constant)


def variations() -> str:
    within = study("dks1", {"fe": "fe"}, protocol="redraw")
    waves = study(dks3_without_constant, {"fe": "fe"})
    plain = study("dks2", {"bc92": "bc92"}, replications=1000).loc["bc92"]
    rows = [
        ["`dks1`, correlations within each replication", "`fe`", "`pearson`", within.loc["fe", "pearson"]],
        *(
            ["`dks2`, half-normal", "`bc92`", f"`{name}`", plain[name]]
            for name in ("mse_beta", "mse_efficiency", "pearson")
        ),
        ["`dks3` without the constant", "`fe`", "`pearson`", waves.loc["fe", "pearson"]],
    ]
    return table(["Variation", "Estimator", "Metric", "Ours"], [[*row[:-1], f"{row[-1]:.4f}"] for row in rows])


def over_seeds() -> str:
    wanted = {
        "dks4": [("fe", "pearson"), ("filtered", "pearson")],
        "dks5": [("fe", "mse_efficiency"), ("filtered", "mse_efficiency"), ("fe", "mse_beta")],
    }
    rows = []
    for design, figures in wanted.items():
        tables = [study(design, {"fe": "fe", "filtered": FILTERED}, seed=seed) for seed in range(12)]
        for label, metric in figures:
            values = [one.loc[label, metric] for one in tables]
            rows.append([f"`{design}`", f"`{label}`", f"`{metric}`", f"{min(values):.4f}", f"{max(values):.4f}"])
    return table(["Design", "Estimator", "Metric", "Lowest", "Highest"], rows)


def about_one_mean() -> str:
    """Table 2 of Kneip and Sickles at n = 300, with effects taken about one overall mean."""

    def centred(values: torch.Tensor) -> torch.Tensor:
        return values - values.mean((1, 2), keepdim=True)

    rows = []
    for periods, published in ((12, ("0.4475", "0.0617", "0.1966")), (30, ("0.7911", "0.0213", "0.0986"))):
        drawn = DESIGNS["kss2"](tfr.Random(0, "kss2"), 100, 300, periods)
        fe, css, kss = (tfr.estimator(name).fit(tfr.Panel(drawn.y, drawn.x)) for name in ("fe", "css", "kss"))
        residual = centred(drawn.y - (drawn.x * kss.beta[:, None, None]).sum(-1))
        effects = (
            fe.effect,
            css.effect,
            residual @ kss.factors @ kss.factors.mT / periods,
            kss.effect + kss.common[:, None],
        )
        errors = [
            centred(effect - drawn.effect).square().sum() / centred(drawn.effect).square().sum() for effect in effects
        ]
        cells = [f"{ours:.3f} [{theirs}]" for ours, theirs in zip(errors, published, strict=False)]
        rows.append([str(periods), *cells, f"{errors[-1]:.4f}"])
    return table(["T", "`fe`", "`css`", "`kss`, that way", "`kss`, with β₀(t)"], rows)


def _rows(page: Path) -> Iterator[tuple[str, str, str, dict[str, tuple[float, float]]]]:
    """Of the page's tables: the section, the metric, the case, and our figure and the paper's by estimator."""
    for name, text in re.findall(r"<!-- (\w+_table\d) -->\n(.*?)<!-- end -->", page.read_text(encoding="utf-8"), re.S):
        header, _, *lines = ([cell.strip(" `") for cell in line.split("|")[1:-1]] for line in text.strip().splitlines())
        for line in lines:
            case, metric = line[:2] if name.startswith("dks") else line[1::-1]
            pairs = {
                label: re.fullmatch(r"(\S+) \[(\S+)\]", cell) for label, cell in zip(header[2:], line[2:], strict=True)
            }
            yield name, metric, case, {label: (float(both[1]), float(both[2])) for label, both in pairs.items() if both}


def agreement(page: Path) -> str:
    rows = [(metric, *figures["kss"]) for _, metric, _, figures in _rows(page) if "kss" in figures]
    errors = [abs(ours / theirs - 1) for metric, ours, theirs in rows if metric == "mse_beta"]
    gap = max(abs(ours - theirs) for metric, ours, theirs in rows if metric == "dimension")
    return (
        f"In all {len(errors)} cases, the `mse_beta` of `kss` is within {max(errors):.0%} of the paper's, and its mean "
        f"dimension within {gap:.2f}."
    )


def reversals(page: Path) -> str:
    """The pairs of estimators that we and the paper both tell clearly apart, in opposite ways."""
    found = defaultdict(list)
    for name, metric, case, figures in _rows(page):
        figures.pop("kalman", None)  # the paper's one Kalman column is compared with the filtered effects
        for pair in combinations(figures, 2) if metric.startswith("mse") else ():
            better, worse = sorted(pair, key=lambda label: figures[label][0])
            (ours, theirs), (our_other, their_other) = figures[better], figures[worse]
            if CLEAR * ours < our_other and theirs > CLEAR * their_other:
                found[name, metric, better, worse].append(case)
    papers = {"dks": "Duygun et al.", "kss": "Kneip and Sickles"}
    rows = [
        [f"{papers[name[:3]]}, {name[-1]}", f"`{metric}`", f"`{better}`", f"`{worse}`", ", ".join(cases)]
        for (name, metric, better, worse), cases in found.items()
    ]
    return table(["Table", "Metric", "We favour", "The paper favours", "In"], rows)
