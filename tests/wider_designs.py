"""Data from the models with fixed effects, paths, scaling, endogeneity or selection, with entry and exit.

`python tests/wider_designs.py FIRMS PERIODS REPLICATIONS [NAME …]` prints the bias and the coverage of each.
"""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd

import torchfrontier as tfr

SCALES = {"sigma_v": 0.2, "sigma_u": 0.4}
INSTRUMENTED = {"endogenous": "~ x", "instruments": "~ z"}


class Design(NamedTuple):
    model: str
    options: dict
    truth: dict  # beside a slope of 0.5


DESIGNS = {
    "tfe": Design("tfe", {}, SCALES),
    "wang_ho": Design("wang_ho", {"scaling": "~ z"}, SCALES | {"scaling:z": 0.5}),
    "firm_origin": Design("bc92", {"origin": "firm"}, SCALES | {"eta": 0.1}),
    "quadratic": Design("bc92", {"origin": "firm", "path": "quadratic"}, SCALES | {"eta_1": -0.3, "eta_2": -0.05}),
    "determinants": Design(
        "pitt_lee", {"log_sigma_u": "~ z", "log_sigma_v": "~ z"}, {"log_sigma_u:z": 0.5, "log_sigma_v:z": 0.2}
    ),
    "scaling": Design("sfa", {"scaling": "~ z"}, SCALES | {"scaling:z": 0.5}),
    "rayleigh": Design("sfa", {"distribution": "rayleigh"}, {"sigma_v": 0.2, "sigma_u": 0.6}),
    "generalized_exponential": Design("sfa", {"distribution": "generalized_exponential"}, SCALES),
    "endogenous_sfa": Design("sfa", INSTRUMENTED, SCALES | {"control:x": 0.2}),
    "endogenous_pitt_lee": Design("pitt_lee", INSTRUMENTED, SCALES | {"control:x": 0.2}),
    "selection": Design("sfa", {"selection": "d ~ x + z"}, SCALES | {"rho": 0.6}),
    "zero_inefficiency": Design("zero_inefficiency", {}, {"sigma_v": 0.2, "sigma_u": 0.8, "efficient_share": 0.4}),
    "persistent": Design("gtre", {"log_sigma_h": "~ z"}, SCALES | {"log_sigma_h:z": 0.5}),
}


def draw(name, batch, firms, periods, seed=0):
    """y, x, z, whether a row is selected, and whether it exists: [batch, firm, time] each."""
    rng, shape, truth = np.random.default_rng(seed), (batch, firms, periods), DESIGNS[name].truth
    time, by_firm = np.arange(periods), (batch, firms, 1)
    last = periods - 1 - rng.integers(0, 2, by_firm) * (periods > 2)
    mask = (time >= rng.integers(0, 2, by_firm) * (periods > 2)) & (time <= last)
    z, level, eta, v, w = rng.normal(size=(5, *shape))
    z, level, t = 0.7 * (z + rng.normal(size=by_firm)), level[..., :1], time - last
    x, v, selected = eta + z * name.startswith("endogenous"), 0.2 * v, np.ones(shape, bool)
    of_row, of_firm = (truth.get("sigma_u", 0.4) * abs(rng.normal(size=size)) for size in (shape, by_firm))
    mean_z = (z * mask).sum(-1, keepdims=True) / mask.sum(-1, keepdims=True)
    u = {
        "wang_ho": of_firm * np.exp(0.5 * z),
        "firm_origin": of_firm * np.exp(-0.1 * t),
        "quadratic": of_firm * (1 - 0.3 * t - 0.05 * t**2),
        "determinants": of_firm * np.exp(0.5 * mean_z),
        "scaling": of_row * np.exp(0.5 * z),
        "rayleigh": rng.rayleigh(0.6, shape),
        "generalized_exponential": rng.exponential(0.4, (2, *shape)).max(0),
        "endogenous_pitt_lee": of_firm,
        "zero_inefficiency": of_row * (rng.random(shape) > 0.4),
        "persistent": of_row + 1.5 * of_firm * np.exp(0.5 * mean_z) + 0.2 * level,
    }.get(name, of_row)
    if name in ("tfe", "wang_ho"):
        x, u = x + level, u - level
    if name == "selection":
        selected = 0.3 + 0.7 * x + z + 0.6 * v / 0.2 + 0.8 * w > 0
    v = v * np.exp(truth.get("log_sigma_v:z", 0) * z) + truth.get("control:x", 0) * eta
    return 1 + 0.5 * x + v - u, x, z, selected, mask


def table(name, firms, periods):
    *values, mask = (part[0] for part in draw(name, 1, firms, periods))
    (firm, period), (y, x, z, d) = mask.nonzero(), (part[mask] for part in values)
    return pd.DataFrame({"firm": firm, "year": 2000 + period, "y": np.where(d, y, np.nan), "x": x, "z": z, "d": 1 * d})


def study(name, firms, periods, replications, **others):
    """The bias and the coverage of 95% intervals among the fits that converge, and the share of those."""
    (y, x, z, selected, mask), (model, options, truth) = draw(name, replications, firms, periods, seed=1), DESIGNS[name]
    on_tensors = {"~ z": "~ z0", "~ x": "~ x0", "d ~ x + z": "z2 ~ z1 + z0"}
    options = {option: on_tensors.get(value, value) for option, value in (options | others).items()}
    panel = tfr.Panel(y, x[..., None], mask & selected, z=np.stack([z, x, selected | ~mask], -1))
    fit = tfr.estimator(model, **options).fit(panel)
    lower, upper, rows = *fit.conf_int(), {}
    for parameter, value in ({"x": 0.5} | truth).items():
        if (label := parameter + "0" * (parameter[-1] in "xz")) in fit.param_names:
            cells = fit.converged, fit.param_names.index(label)
            covered = (lower[cells] <= value) & (value <= upper[cells])
            rows[parameter] = float(fit.params[cells].mean() - value), float(covered.double().mean())
    return pd.DataFrame(rows, ["bias", "coverage"]).assign(converged=float(fit.converged.double().mean()))


if __name__ == "__main__":
    for name in sys.argv[4:] or DESIGNS:
        print(name, study(name, *map(int, sys.argv[1:4])).round(3), sep="\n", flush=True)
