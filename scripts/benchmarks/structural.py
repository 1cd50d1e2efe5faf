"""The structural model and `als`: their speed, and the simulation that docs/structural.md reports."""

import statistics
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch

import torchfrontier as tfr
from benchmarks.harness import Section, table, take_turns, timed
from torchfrontier.core.numerics.batching import map_tensors, take
from torchfrontier.models.structural.cost import Plants
from torchfrontier.models.structural.model import Structural
from torchfrontier.simulation.plants import PlantDesign, Simulated

PERIODS, TRUE = 7, (1, 1, 1)
MOST_GROWTH = 12
SIZES, REPLICATIONS, CHOICES = (250, 2500), 200, 50
NAMES = ["β_w", "β_y", "β_K", "β_ww", "β_wy", "β_wK", "β_yy", "β_yK", "β_KK", "γ_I", "γ_y", "γ_K"]
SHOWN = ("β_y", "β_K", "γ_I")


def draw(panels: int, firms: int, device: str, **design: Any) -> Simulated:
    drawn = PlantDesign(**design).draw(tfr.Random(0, firms), panels, firms, PERIODS)
    return map_tensors(lambda values: values.to(device), drawn)


def cost_equation(panels: int, firms: int, device: str) -> tfr.Panel:
    drawn = PlantDesign()(tfr.Random(0, firms), panels, firms, PERIODS)
    return tfr.Panel(drawn.y, drawn.x).to(device)


def system(plants: Plants) -> torch.Tensor:
    return Structural().fit(plants, TRUE).scores.efficiency


def growth(device: str) -> Section:
    def plants(panels: int, firms: int, device: str) -> Plants:
        return draw(panels, firms, device).plants

    rows, met = [], True
    for name, fit, make in [
        ("`fit_structural`", system, plants),
        ("`als`", tfr.estimator("als", cost=True).fit, cost_equation),
        ("`lee_schmidt`", tfr.estimator("lee_schmidt", cost=True).fit, cost_equation),
    ]:
        cases = [make(panels, firms, device) for panels, firms in [(100, 250), (1, 250), (1, 5000), (1, 50_000)]]
        many, one, small, large = (statistics.median(timed(fit, case)[0] for _ in range(3)) for case in cases)
        times = [f"{1e3 * seconds:,.1f} ms" for seconds in (many / 100, one, small, large)]
        rows.append([name, *times, f"{large / small:.1f}× ({MOST_GROWTH}×)"])
        met &= large / small <= MOST_GROWTH
    header = ["", "250 firms, in a batch of 100", "250 firms, alone", "5,000 firms", "50,000 firms", "Growth (target)"]
    return Section("structural", table(header, rows), met)


def against_linearmodels(device: str) -> Section:
    """Without factors, which is all that the peer can fit. Its matrices are built before the clock starts."""
    from linearmodels.iv import IVGMM

    panel = cost_equation(100, 250, device)
    model = tfr.estimator("als", factors=0, instrument_periods="current", cost=True)
    y, x = panel.y.cpu().numpy(), panel.x.cpu().numpy()
    dummies, firm = np.tile(np.eye(PERIODS), (250, 1)), np.repeat(np.arange(250), PERIODS)
    regressors = x.reshape(len(x), len(firm), -1)
    instruments = (dummies[..., None] * regressors[:, :, None]).reshape(len(x), len(firm), -1)

    def peer(member: int) -> np.ndarray:
        columns = y[member].ravel(), dummies, regressors[member], instruments[member]
        return IVGMM(*columns, weight_type="clustered", clusters=firm).fit().params.to_numpy()[PERIODS:]

    turns = take_turns(lambda _: model.fit(panel), len(panel), peer, rounds=5)
    gap = np.abs(model.fit(panel[0]).beta[0].cpu().numpy() - peer(0)).max()
    row = [f"{1e3 * turns.ours:.2f} ms", f"{1e3 * turns.theirs:.1f} ms", f"**{turns.ratio:.0f}×**", f"{gap:.0e}"]
    header = ["`als`, per panel", "linearmodels", "Ratio", "Largest difference in a slope"]
    return Section("als", table(header, [row]), gap < 1e-6)


def structural(device: str) -> Iterator[Section]:
    yield growth(device)
    yield against_linearmodels(device)


def _figures(firms: int, device: str) -> tuple[list[list[str]], dict[str, str]]:
    truth, model = draw(REPLICATIONS, firms, device), Structural()
    fit = model.fit(truth.plants, TRUE)
    error, optimum, scores = fit.estimates.beta - truth.beta, fit.estimates.optimum, fit.scores
    covered = error.abs() < 1.96 * fit.errors[0].diagonal(dim1=1, dim2=2).sqrt()
    columns = zip(error.mean(0), error.square().mean(0).sqrt(), covered.double().mean(0), strict=True)
    rows = [[f"{bias:.4f}", f"{spread:.4f}", f"{share:.0%}"] for bias, spread, share in columns]

    def share(flags: torch.Tensor) -> str:
        return f"{flags.double().mean():.1%}"

    def rmse(difference: torch.Tensor) -> str:
        return f"{difference.square().mean().sqrt():.4f}"

    facts = {"Converged": share(optimum.status == 0), "Sargan test rejects at 5%": share(optimum.sargan.pvalue < 0.05)}
    some = take(truth.plants, torch.arange(CHOICES, device=device))
    grid = model.grid(some)
    for rule in ("sargan", "bic"):
        facts[f'True counts chosen by `"{rule}"`'] = share((model.selection(some).chosen(grid, rule) == 1).all(-1))
    estimated = scores.effect, scores.share_effect[..., 0], scores.dynamic_inefficiency[..., :-1]
    true = truth.effect, truth.share_effect[..., 0], truth.dynamic_inefficiency
    for name, found, real, path, known in zip(
        "₁₂₃", estimated, true, fit.estimates.factors, truth.factors, strict=True
    ):
        facts[f"RMSE of θ{name}"] = rmse((path[..., 0] - known)[:, :-1])
        facts[f"RMSE of the yearly mean of μ{name}"] = rmse((found - real).mean(1))
        correlation = torch.corrcoef(torch.stack([found.flatten(), real.flatten()]))[0, 1]
        facts[f"RMSE of μ{name} (correlation)"] = f"{rmse(found - real)} ({correlation:.3f})"
    return rows, facts


def _variant(device: str, model: Structural, unit: float = 1.0, **design: Any) -> list[str]:
    """At the smaller size. unit: what cost, capital and investment are multiplied by."""
    truth = draw(REPLICATIONS, SIZES[0], device, **design)
    money = {name: unit * getattr(truth.plants, name) for name in ("cost", "capital", "investment")}
    fit = model.fit(truth.plants._replace(**money), TRUE[: 2 + model.euler])
    back = truth.beta.new_tensor([unit**2 if name.startswith("γ") else 1.0 for name in NAMES])
    error = back * fit.estimates.beta - truth.beta
    covered = error.abs() < 1.96 * back * fit.errors[0].diagonal(dim1=1, dim2=2).sqrt()
    shown = map(NAMES.index, SHOWN)
    cells = [f"{error[:, term].mean():.4f} ({covered[:, term].double().mean():.0%})" for term in shown]
    return [*cells, f"{(fit.estimates.optimum.sargan.pvalue < 0.05).double().mean():.1%}"]


def variants(device: str) -> Section:
    default, absorbed = Structural(), Structural(time_effects="absorbed")
    means = Structural(instrument_periods="mean")
    hard: dict[str, Any] = {"measurement_error": 0.03, "technical_change": 0.02}
    rows = [
        ["Cost noise of 0.03", *_variant(device, default, noise=0.03)],
        ["Measurement error of 0.03, technical change of 2%", *_variant(device, default, **hard)],
        ['The same, with `instrument_periods="mean"`', *_variant(device, means, **hard)],
        ['The same, with `time_effects="absorbed"`', *_variant(device, absorbed, **hard)],
        ['The plain design, with `time_effects="absorbed"`', *_variant(device, absorbed)],
        ["The same, with cost, capital and investment × 10", *_variant(device, absorbed, unit=10.0)],
    ]
    header = [f"{SIZES[0]} firms", *(f"Bias of {name} (coverage)" for name in SHOWN), "Sargan test rejects"]
    return Section("structural-variants", table(header, rows))


def structural_study(device: str) -> Iterator[Section]:
    (small, few), (large, many) = (_figures(firms, device) for firms in SIZES)
    values = draw(1, 1, "cpu").beta
    rows = [
        [name, f"{value:.4f}", *one, *other]
        for name, value, one, other in zip(NAMES, values, small, large, strict=True)
    ]
    header = ["", "True", *(f"{figure}, {firms:,}" for firms in SIZES for figure in ("Bias", "RMSE", "Coverage"))]
    yield Section("structural-parameters", table(header, rows))
    rows = [[name, few[name], many[name]] for name in few]
    yield Section("structural-study", table(["", *(f"{firms:,} firms" for firms in SIZES)], rows))
    yield variants(device)
