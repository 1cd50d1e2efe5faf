"""The results of `torchfrontier.fit_structural`, to an archive and back. Each is stored as a batch of one."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from torchfrontier.core.numerics.batching import take
from torchfrontier.data.plants import Roles
from torchfrontier.models.als.selection import Grid
from torchfrontier.models.als.system import SystemOptimum
from torchfrontier.models.structural.cost import Plants
from torchfrontier.models.structural.model import FirstReleaseStructural, Structural, StructuralEstimates, StructuralFit
from torchfrontier.results.families.structural.member import Source, StructuralMember
from torchfrontier.results.saving.archive import REVISION, Archive
from torchfrontier.results.saving.groups import alone, get_group, put_group
from torchfrontier.results.saving.labels import get_table, put_table


def archive_structural(members: Sequence[StructuralMember]) -> Archive:
    archive = Archive()
    source, groups, entries = members[0].source, [member.source.group for member in members], []
    keys = source.keys
    if all(group is groups[0] for group in groups):
        keys, own = alone(keys, groups[0])
        groups = [own] * len(groups)
    put_table(archive, keys)
    for place, (member, group) in enumerate(zip(members, groups, strict=True)):
        fit = member.fit
        parts = {"plants": fit.plants, "counts": fit.counts, "estimates": fit.estimates, "grid": fit.searched}
        archive.put(f"batches/{place}", take(parts, fit.counts.new_tensor([member.index])))
        entry = {"parameters": list(member.names), "incomplete_firms": member.source.lost}
        entries.append(entry | put_group(archive, f"groups/{place}", group))
    archive.description |= {
        "revision": 1 if members[0].fit.model.first_release else REVISION,
        "model": "structural",
        "options": asdict(members[0].fit.model),
        "columns": asdict(source.roles),
        "factors": source.factors,
        "groups": entries,
    }
    return archive


def get_structural(archive: Archive) -> list[StructuralMember]:
    description, keys, members = archive.description, get_table(archive), []
    kind = Structural if description.get("revision", 1) > 1 else FirstReleaseStructural
    model, roles, factors = (
        kind(**description["options"]),
        Roles(**description["columns"]),
        description["factors"],
    )
    roles = replace(roles, input_prices=tuple(roles.input_prices), shares=tuple(roles.shares))
    for place, entry in enumerate(description["groups"]):
        name = f"batches/{place}"
        paths = archive.tensors(f"{name}/estimates/factors")
        estimates = archive.record(
            StructuralEstimates,
            f"{name}/estimates",
            factors=tuple(paths[str(equation)] for equation in range(len(paths))),
            optimum=archive.record(SystemOptimum, f"{name}/estimates/optimum"),
        )
        plants = archive.record(Plants, f"{name}/plants", instruments=archive.tensors(f"{name}/plants/instruments"))
        grid = archive.record(Grid, f"{name}/grid") if archive.parts(f"{name}/grid") else None
        fit = StructuralFit(model, plants, archive.tensor(f"{name}/counts"), estimates, grid)
        group, asked = (
            get_group(archive, f"groups/{place}", entry),
            tuple(factors) if isinstance(factors, list) else factors,
        )
        members.append(StructuralMember(fit, 0, Source(roles, keys, group, entry["incomplete_firms"], asked)))
    return members
