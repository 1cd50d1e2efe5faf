"""The results of `torchfrontier.fit`, to an archive and back."""

from dataclasses import asdict, replace
from typing import Any

import torch

from torchfrontier.core.errors import SpecificationError
from torchfrontier.core.estimator import Estimator
from torchfrontier.core.fit import Fit
from torchfrontier.core.numerics.batching import take
from torchfrontier.core.options import formula_options
from torchfrontier.core.panel import Panel, tensors_of
from torchfrontier.core.records import Estimates, Solution
from torchfrontier.core.sample import Scaling
from torchfrontier.core.terms import DesignScaling
from torchfrontier.data.formula import Formula
from torchfrontier.data.sampling import Sampling
from torchfrontier.data.specification import TechnologyFormula
from torchfrontier.data.technology import Technology
from torchfrontier.models.correlated.model import Correlated, NetState
from torchfrontier.models.registry import MODELS, estimator
from torchfrontier.results.member import Member
from torchfrontier.results.saving.archive import REVISION, Archive
from torchfrontier.results.saving.groups import alone, get_group, put_group
from torchfrontier.results.saving.labels import from_json, get_table, put_table, to_json
from torchfrontier.results.technology import technology_of


def archive_members(members: list[Member], *, grouped: bool) -> Archive:
    archive, first = Archive(), members[0]
    model, keys, technology = first.estimator, first.keys, technology_of(first)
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
        "revision": 1 if first.fit.solution.first_release else REVISION,
        "model": model.name,
        "options": asdict(model),
        "formula": first.formula.text,
        "technology": technology and asdict(technology),
        "correlated": first.formula.correlated and first.formula.correlated.text.removeprefix("correlated "),
        "sampling": list(map(to_json, first.sampling)),
        "groups": entries,
    }
    return archive


def get_members(archive: Archive) -> list[Member]:
    description, keys = archive.description, get_table(archive)
    model, technology = estimator(description["model"], **description["options"]), description["technology"]
    formula = TechnologyFormula.of(Technology(**technology)) if technology else Formula.parse(description["formula"])
    formula = formula.with_options(formula_options(model)).with_means(description.get("correlated"))
    sampling, fits, members = Sampling(*map(from_json, description.get("sampling", ()))), dict[int, Fit](), []
    for place, entry in enumerate(description["groups"]):
        batch, index = f"batches/{entry['batch']}", entry["member"]
        if entry["batch"] not in fits:
            fits[entry["batch"]] = _fit(
                archive, batch, Correlated.of(replace(model, **entry["options"]), entry.get("means", 0))
            )
        cells = [archive.arrays[f"{batch}/panel/{name}"][index] for name in "yxz"]
        group = get_group(archive, f"groups/{place}", entry, cells)
        members.append(Member(fits[entry["batch"]], index, group, formula, keys, model, sampling))
    return members


def _put_fit(archive: Archive, name: str, fit: Fit, members: list[int]) -> None:
    parts = {
        "panel": tensors_of(fit.panel),
        "estimates": fit.estimates,
        **{part: getattr(fit, part) for part in ("params", "cov", "loglik", "effect", "efficiency")},
    }
    archive.put(name, take(parts, torch.tensor(members, device=fit.panel.device)))


def _estimates(archive: Archive, name: str, model: Estimator) -> Estimates:
    def design(parameter: str) -> DesignScaling:
        stored = f"{name}/scaling/designs/{parameter}"
        return archive.record(DesignScaling, stored, constant=bool(archive.arrays[f"{stored}/constant"]))

    designs = {parameter: design(parameter) for parameter in archive.parts(f"{name}/scaling/designs")}
    kind, first_release = model.info.state_type, archive.description.get("revision", 1) == 1
    if isinstance(model, Correlated):
        state: Any = NetState(_estimates(archive, f"{name}/solution/state/plain", model.plain))
    else:
        state = kind and archive.record(kind, f"{name}/solution/state")
    return archive.record(
        Estimates,
        name,
        solution=archive.record(Solution, f"{name}/solution", state=state, first_release=first_release),
        scaling=archive.record(Scaling, f"{name}/scaling", designs=designs),
    )


def _fit(archive: Archive, name: str, model: Estimator) -> Fit:
    estimates, info = _estimates(archive, f"{name}/estimates", model), model.info
    cells: dict[str, Any] = archive.tensors(f"{name}/panel")
    effect, efficiency, cov = (archive.tensor(f"{name}/{part}") for part in ("effect", "efficiency", "cov"))
    fit = (info.fit_type or Fit)(model, Panel(**cells), estimates, effect, efficiency)
    fit.cov = cov  # as it was reported, to the last digit, on any machine
    return fit
