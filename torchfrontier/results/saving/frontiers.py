"""The results of `torchfrontier.fit`, to an archive and back."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import torch

from torchfrontier.core.batching import take
from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.fit import Fit
from torchfrontier.core.options import formula_options
from torchfrontier.core.panel import Panel
from torchfrontier.core.records import FIRST_RELEASE, Estimates, Solution
from torchfrontier.core.sample import Scaling
from torchfrontier.core.terms import DesignScaling
from torchfrontier.data.formula import Formula
from torchfrontier.data.specification import TechnologyFormula
from torchfrontier.data.technology import Technology
from torchfrontier.models.registry import MODELS, estimator
from torchfrontier.results.families import results_of
from torchfrontier.results.member import Member
from torchfrontier.results.results import Results
from torchfrontier.results.saving.archive import Archive
from torchfrontier.results.saving.groups import alone, get_group, put_group
from torchfrontier.results.saving.labels import get_table, put_table


def put_results(archive: Archive, results: Sequence[Results], *, grouped: bool) -> None:
    first, members = results[0], [result._member for result in results]
    model, keys = first.estimator, members[0].keys
    if MODELS.get(model.name) is not type(model):
        raise SpecificationError(
            f"{type(model).__name__} is not one of the library's models, and a saved result holds no code. Write its "
            "tables with torchfrontier.write instead."
        )
    if not grouped:
        keys, group = alone(keys, members[0].group)
        members = [replace(members[0], group=group)]
    put_table(archive, keys)

    batches: dict[int, list[Member]] = {}
    numbers, entries = dict[int, int](), []
    for place, member in enumerate(members):
        batch = batches.setdefault(number := numbers.setdefault(id(member.fit), len(numbers)), [])
        entry = {"batch": number, "member": len(batch), "parameters": list(member.names)}
        entries.append(entry | put_group(archive, f"groups/{place}", member.group))
        batch.append(member)
    for number, batch in batches.items():
        _put_fit(archive, f"batches/{number}", batch[0].fit, [member.index for member in batch])
    archive.description |= {
        "model": model.name,
        "options": asdict(model),
        "formula": first.formula,
        "technology": first.technology and asdict(first.technology),
        "groups": entries,
    }


def get_results(archive: Archive) -> list[Results]:
    description, keys = archive.description, get_table(archive)
    model, technology = estimator(description["model"], **description["options"]), description["technology"]
    formula = TechnologyFormula.of(Technology(**technology)) if technology else Formula.parse(description["formula"])
    formula, fits, results = formula.with_options(formula_options(model)), dict[int, Fit](), []
    for place, entry in enumerate(description["groups"]):
        batch, index = f"batches/{entry['batch']}", entry["member"]
        if entry["batch"] not in fits:
            fits[entry["batch"]] = _fit(archive, batch, replace(model, **entry["options"]))
        cells = [archive.arrays[f"{batch}/panel/{name}"][index] for name in "yxz"]
        group = get_group(archive, f"groups/{place}", entry, cells)
        results.append(results_of(Member(fits[entry["batch"]], index, group, formula, keys, model)))
    return results


def _put_fit(archive: Archive, name: str, fit: Fit, members: list[int]) -> None:
    parts = {
        "panel": {part: getattr(fit.panel, part) for part in ("y", "x", "z", "mask")},
        "estimates": fit._estimates,
        **{part: getattr(fit, part) for part in ("params", "cov", "loglik", "effect", "efficiency")},
    }
    archive.put(name, take(parts, torch.tensor(members, device=fit.panel.device)))


def _fit(archive: Archive, name: str, model: Estimator) -> Fit:
    def design(parameter: str) -> DesignScaling:
        stored = f"{name}/estimates/scaling/designs/{parameter}"
        return archive.record(DesignScaling, stored, constant=bool(archive.arrays[f"{stored}/constant"]))

    designs = {parameter: design(parameter) for parameter in archive.parts(f"{name}/estimates/scaling/designs")}
    state = archive.tensors(f"{name}/estimates/solution/state")
    if "revision" not in archive.description:
        state[FIRST_RELEASE] = torch.ones_like(archive.tensor(f"{name}/loglik"), dtype=torch.bool)
    estimates = archive.record(
        Estimates,
        f"{name}/estimates",
        solution=archive.record(Solution, f"{name}/estimates/solution", state=state),
        scaling=archive.record(Scaling, f"{name}/estimates/scaling", designs=designs),
    )
    cells: dict[str, Any] = archive.tensors(f"{name}/panel")
    effect, efficiency, cov = (archive.tensor(f"{name}/{part}") for part in ("effect", "efficiency", "cov"))
    fit = model._fit_type(model, Panel(**cells), estimates, effect, efficiency)
    fit.cov = cov  # as it was reported, to the last digit, on any machine
    return fit
