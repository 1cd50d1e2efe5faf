"""Count what fits would ask of a GPU, on the tests' stand-in for one, beside their time on one core of this CPU.

python scripts/count_launches.py [MODEL ...]

A launch is an operation that is neither a view nor an allocation. Nothing here times a GPU.
"""

import sys
import time
from pathlib import Path

import torch

import torchfrontier as tfr

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from second_device import Meter, cuda
from support import draw_for

MODELS = ("fe", "kalman", "kss", "tv", "sfa", "bc92", "k90", "bc95", "tre", "dynamic")
PANELS, FIRMS, PERIODS = 16, 50, 12
LAUNCH = 8e-6
"""Seconds, by assumption."""


def row(name: str) -> str:
    model, panel = tfr.estimator(name), draw_for(name, PANELS, FIRMS, PERIODS, missing=0.1)
    with cuda(meter := Meter()):
        model.fit(panel.to("cuda"))
    times = []
    for _ in range(3):
        start = time.process_time()
        model.fit(panel)
        times.append((time.process_time() - start) / PANELS)
    return f"| `{name}` | {meter.launches:,} | {1e3 * min(times):.2g} | {meter.launches * LAUNCH / min(times):,.0f} |"


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("| Model | Launches | One core, ms a panel | Panels to draw level |\n| --- | --: | --: | --: |")
    for name in sys.argv[1:] or MODELS:
        print(row(name), flush=True)
