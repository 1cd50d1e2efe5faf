#!/usr/bin/env python
"""Run the papers' studies in configs/ and write our figures beside the published ones into docs/replications.md."""

import argparse
from functools import partial
from pathlib import Path

import pandas as pd
from benchmarks.harness import Section, table
from replications import findings
from replications.published import PUBLISHED

import torchfrontier as tfr
from torchfrontier.simulation.config import read_config

ROOT = Path(__file__).parents[1]

PAGE = ROOT / "docs" / "replications.md"


def comparison(ours: pd.DataFrame, published: dict[str, dict[str, str]]) -> str:
    """Each cell is ours, then the paper's in brackets. Its one Kalman column stands beside both of ours."""
    rows = []
    for design, metrics in published.items():
        own = ours[ours["design"] == design] if "design" in ours else ours
        for metric, text in metrics.items():
            theirs = [*text.split(), text.split()[-1]]
            rows.append(
                [f"`{design}`", f"`{metric}`", *(f"{a:.4f} [{b}]" for a, b in zip(own[metric], theirs, strict=True))]
            )
        if own["failed"].any():
            rows.append([f"`{design}`", "`failed`", *map(str, own["failed"])])
    return table(["Design", "Metric", *(f"`{label}`" for label in ours["estimator"].unique())], rows)


def kss_comparison(ours: pd.DataFrame, published: pd.DataFrame) -> str:
    """Each cell is ours, then the paper's in brackets. A cell is empty where the paper has no figure."""
    ours = ours.assign(mse_beta=100 * ours["mse_beta"]).set_index(["n_firms", "n_periods", "estimator"])
    labels, rows = list(published.columns[4:]), []
    for _, metric, firms, periods, *theirs in published.itertuples(index=False):
        own = ours.loc[int(firms), int(periods)].loc[labels, metric]
        cells = [f"{a:.4f} [{b}]" if b else "" for a, b in zip(own, theirs, strict=True)]
        rows.append([f"`{metric}`", f"{firms} × {periods}", *cells])
    for (firms, periods), failed in ours["failed"].groupby(level=[0, 1]):
        if failed.any():
            rows.append(["`failed`", f"{firms} × {periods}", *map(str, failed)])
    return table(["Metric", "n × T", *(f"`{label}`" for label in labels)], rows)


def main() -> None:
    kss = pd.read_csv(ROOT / "scripts" / "kss_published.csv", comment="#", dtype=str, keep_default_na=False)
    tables = {f"dks_table{number}": partial(comparison, published=part) for number, part in PUBLISHED.items()}
    tables |= {f"kss_table{number}": partial(kss_comparison, published=part) for number, part in kss.groupby("table")}
    others = {
        "dks_variations": findings.variations,
        "dks_seeds": findings.over_seeds,
        "kss_one_mean": findings.about_one_mean,
        "kss_agreement": lambda: findings.agreement(PAGE),
        "reversals": lambda: findings.reversals(PAGE),
    }
    names = [*tables, *others]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="TABLE", help=f"of {', '.join(names)}; by default all")
    parser.add_argument("--out", type=Path, help="keep each study in a folder here, and resume from it")
    parser.add_argument("--device", default="cpu")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(names):
        parser.error(f"unknown table {unknown.pop()!r}")
    for name in arguments.names or names:
        if name in others:
            Section(name, others[name]()).write(PAGE)
            continue
        out = arguments.out / name if arguments.out else None
        study = tfr.simulate(**read_config(ROOT / "configs" / f"{name}.toml"), out=out, device=arguments.device)
        Section(name, tables[name](study.table().reset_index())).write(PAGE)


if __name__ == "__main__":
    main()
