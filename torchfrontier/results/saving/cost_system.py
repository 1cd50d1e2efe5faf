"""The results of `torchfrontier.fit_cost_system`, to an archive and back. Each is stored as a batch of one."""

from collections.abc import Sequence
from dataclasses import asdict

from torchfrontier.core.numerics.batching import take
from torchfrontier.data.costs import CostRoles
from torchfrontier.models.cost_system.equations import Costs
from torchfrontier.models.cost_system.model import CostFit, CostScores, CostSystem
from torchfrontier.models.cost_system.search import CostOptimum
from torchfrontier.results.families.cost_system.member import CostMember, CostSource
from torchfrontier.results.saving.archive import REVISION, Archive
from torchfrontier.results.saving.groups import alone, get_group, put_group
from torchfrontier.results.saving.labels import get_table, put_table


def archive_cost_system(members: Sequence[CostMember]) -> Archive:
    archive, (roles, keys, group), entries = Archive(), members[0].source, []
    groups = [member.source.group for member in members]
    if len(members) == 1:
        keys, groups[0] = alone(keys, group)
    put_table(archive, keys)
    for place, (member, group) in enumerate(zip(members, groups, strict=True)):
        parts = {name: getattr(member.fit, name) for name in ("costs", "optimum", "params", "scores")}
        archive.put(f"batches/{place}", take(parts, member.fit.optimum.status.new_tensor([member.index])))
        entries.append({"parameters": member.names} | put_group(archive, f"groups/{place}", group))
    archive.description |= {
        "revision": REVISION,
        "model": "cost_system",
        "options": asdict(members[0].fit.model),
        "columns": asdict(roles),
        "groups": entries,
    }
    return archive


def get_cost_system(archive: Archive) -> list[CostMember]:
    description, keys, members = archive.description, get_table(archive), []
    model, roles = CostSystem(**description["options"]), CostRoles.of(**description["columns"])
    for place, entry in enumerate(description["groups"]):
        name = f"batches/{place}"
        fit = CostFit(
            model,
            archive.record(Costs, f"{name}/costs"),
            archive.record(CostOptimum, f"{name}/optimum"),
            archive.tensor(f"{name}/params"),
            archive.record(CostScores, f"{name}/scores"),
        )
        members.append(CostMember(fit, 0, CostSource(roles, keys, get_group(archive, f"groups/{place}", entry))))
    return members
