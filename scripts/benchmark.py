#!/usr/bin/env python
"""Measure torchfrontier beside its peers, on one core, and check that the answers agree.

    pip install -c constraints.txt ".[bench]"
    python scripts/benchmark.py [PART ...] [--device cuda] [--write docs/performance.md]

Run it on an idle machine. The exit status is 1 if an answer disagrees or a target is missed.
"""

import os

for _variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"  # before the numerical libraries load

import argparse
import platform
import re
import sys
import warnings
from importlib.metadata import version
from pathlib import Path

import torch
from benchmarks import (
    adjustment,
    catalogue,
    dynamic,
    factor,
    fits,
    pipelines,
    productivity,
    reading,
    state_space,
    structural,
    studies,
    unbalanced,
)
from benchmarks.harness import Section

import torchfrontier as tfr
from torchfrontier.core.panel import usable_device

PARTS = {
    part.__name__: part
    for part in (
        unbalanced.real,
        unbalanced.scaling,
        unbalanced.gaps,
        unbalanced.threads,
        fits.batches,
        fits.large,
        catalogue.cross_sections,
        state_space.two_states,
        state_space.time_varying,
        dynamic.dynamic,
        factor.factors,
        studies.study,
        studies.paper_tables,
        studies.memory,
        pipelines.gradients,
        pipelines.precision,
        pipelines.neural,
        productivity.envelopment,
        adjustment.adjustment,
        structural.structural,
        reading.reading,
    )
}
ON_REQUEST = {"million": studies.million, "structural_study": structural.structural_study}


def machine(device: str) -> str:
    cpuinfo = Path("/proc/cpuinfo")
    name = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    hardware = f"one core of {name[1] if name else platform.processor()}"
    hardware += f" with {torch.cuda.get_device_name(device)}" if device != "cpu" else ""
    versions = ", ".join(f"{package} {version(package)}" for package in ("torch", "statsmodels", "panelsfa", "pysfa"))
    return f"Measured on {hardware}, with Python {platform.python_version()}, {versions}."


def main() -> int:
    parts = PARTS | ON_REQUEST
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "names", nargs="*", metavar="PART", help=f"of {', '.join(parts)}; by default all but the last two"
    )
    parser.add_argument("--device", default="cpu", help="where torchfrontier computes; the peers use the CPU")
    parser.add_argument("--write", type=Path, help="a Markdown file whose marked sections are replaced")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(parts):
        parser.error(f"unknown part {unknown.pop()!r}")
    try:
        usable_device(arguments.device)
    except tfr.FrontierError as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")

    runs = [
        [Section("machine", machine(arguments.device))],
        *(parts[name](arguments.device) for name in arguments.names or PARTS),
    ]
    missed = []
    for section in (section for run in runs for section in run):
        print(section.text, end="\n\n", flush=True)
        missed += [] if section.met else [section.name]
        if arguments.write and section.name != "million":
            section.write(arguments.write)
    if missed:
        print(f"An answer disagrees or a target is missed in: {', '.join(missed)}.", file=sys.stderr)
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
