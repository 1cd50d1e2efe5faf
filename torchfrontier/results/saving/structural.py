"""The results of `torchfrontier.fit_structural`, to an archive and back. Each is stored as a batch of one."""

from collections.abc import Sequence
from dataclasses import asdict, replace

from torchfrontier.core.batching import take
from torchfrontier.data.plants import Roles
from torchfrontier.models.als.selection import Grid
from torchfrontier.models.als.system import Optimum
from torchfrontier.models.structural.cost import Plants
from torchfrontier.models.structural.model import Estimates, FirstReleaseStructural, Structural, StructuralFit
from torchfrontier.results.saving.archive import Archive
from torchfrontier.results.saving.groups import alone, get_group, put_group
from torchfrontier.results.saving.labels import get_table, put_table
from torchfrontier.results.structural import Source, StructuralResults


def put_structural(archive: Archive, results: Sequence[StructuralResults]) -> None:
    source, groups, entries = results[0]._source, [result._source.group for result in results], []
    keys = source.keys
    if all(group is groups[0] for group in groups):
        keys, own = alone(keys, groups[0])
        groups = [own] * len(groups)
    put_table(archive, keys)
    for place, (result, group) in enumerate(zip(results, groups, strict=True)):
        fit = result._fit
        parts = {"plants": fit.plants, "counts": fit.counts, "estimates": fit.estimates, "grid": fit.searched}
        archive.put(f"batches/{place}", take(parts, fit.counts.new_tensor([result._index])))
        entry = {"parameters": list(result._names), "incomplete_firms": result._source.lost}
        entries.append(entry | put_group(archive, f"groups/{place}", group))
    archive.description |= {
        "model": "structural",
        "options": asdict(results[0]._fit.model),
        "columns": asdict(source.roles),
        "factors": source.factors,
        "groups": entries,
    }
    if results[0]._fit.model.first_release:
        archive.description["revision"] = 1


def get_structural(archive: Archive) -> list[StructuralResults]:
    description, keys, results = archive.description, get_table(archive), []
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
            Estimates,
            f"{name}/estimates",
            factors=tuple(paths[str(equation)] for equation in range(len(paths))),
            optimum=archive.record(Optimum, f"{name}/estimates/optimum"),
        )
        plants = archive.record(Plants, f"{name}/plants", instruments=archive.tensors(f"{name}/plants/instruments"))
        grid = archive.record(Grid, f"{name}/grid") if archive.parts(f"{name}/grid") else None
        fit = StructuralFit(model, plants, archive.tensor(f"{name}/counts"), estimates, grid)
        group, asked = (
            get_group(archive, f"groups/{place}", entry),
            tuple(factors) if isinstance(factors, list) else factors,
        )
        results.append(StructuralResults(fit, 0, Source(roles, keys, group, entry["incomplete_firms"], asked)))
    return results
