"""The regression of each group's scores on their determinants, from a formula to a table."""

from typing import Annotated, NamedTuple

import numpy as np
import pandas as pd

from torchfrontier.analysis.dea.benchmarking import Benchmarking
from torchfrontier.analysis.dea.bootstrap import Advance
from torchfrontier.analysis.dea.determinants import CORRECTING_DRAWS, SecondStage, second_stage
from torchfrontier.core.errors import DataError, SpecificationError
from torchfrontier.core.options import Among, Between, checked
from torchfrontier.data.formula import Formula
from torchfrontier.data.groups import Group
from torchfrontier.data.rows import show
from torchfrontier.system.progress import progress_bar

_DRAWS = 2000


class Determinants(NamedTuple):
    formula: Formula
    algorithm: int

    @staticmethod
    def of(terms: object, algorithm: int) -> "Determinants":
        formula = Formula.parse("distance " + checked("determinants", terms, Annotated[str, Among("z")]))
        if not formula.terms or not formula.has_constant:
            raise SpecificationError(f"determinants needs a term, and keeps its intercept, unlike {terms!r}.")
        return Determinants(formula, checked("algorithm", algorithm, Annotated[int, Between(1, 2)]))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for factor in self.formula.factors.values() for name in factor.columns))


class Regressions:
    def __init__(self, study: Benchmarking, efficiency: np.ndarray, determinants: Determinants) -> None:
        study.options.require_plain_scores("The regression on determinants")
        if not study.own_rivals:
            raise SpecificationError(
                "The regression on determinants redraws the firms that span the frontier. Leave out reference."
            )
        self._study, self._efficiency, self._determinants = study, efficiency, determinants
        self._draws = study.options.bootstrap or _DRAWS
        table, groups = study.books.table, study.books.groups
        self._usable = np.all([table.column(name).notna() for name in determinants.columns], 0) & (efficiency > 0)
        self.warnings: list[str] = []
        if len(lacking := study.books.rows[~self._usable[study.books.rows]]):
            self.warnings.append(
                f"The regression leaves out {table.where(lacking)} without a score or a determinant. They still help "
                "to span the frontier."
            )
        total = len(groups) * (self._draws + (CORRECTING_DRAWS if determinants.algorithm == 2 else 0))
        with progress_bar(total, "draws", shown=study.options.progress) as bar:
            self._stages = {group.label: self._of_group(group, bar.update) for group in groups}

    @property
    def note(self) -> str:
        return (
            f"The regression is Simar and Wilson's algorithm {self._determinants.algorithm}, with {self._draws:,} "
            "draws. It explains 1 / efficiency, so a positive coefficient goes with lower efficiency. It takes the "
            "rows to be independent, and the determinants not to move the frontier."
        )

    def table(self, level: float) -> pd.DataFrame:
        tables = {
            label: pd.DataFrame(stage.table(level), pd.Index([*stage.terms, "sigma"], name="term"))
            for label, stage in self._stages.items()
        }
        by = self._study.books.table.by
        return tables[None] if by is None else pd.concat(tables, names=[by])

    def _of_group(self, group: Group, advance: Advance) -> SecondStage:
        study, table = self._study, self._study.books.table
        where = "" if table.by is None else f"{table.by} {show(group.label)}: "
        rows = group.rows[np.lexsort((group.calendar.period, group.firm))]
        rows = rows[self._usable[rows]]
        try:
            if len(rows) == 0:
                raise DataError("No row has all the determinants. Fill them in, or drop the terms that lack data.")
            design = self._determinants.formula.regressors(table, rows)
            z, terms = np.column_stack([np.ones(len(rows)), design.x]), ["Intercept", *design.names]
            rescore = study.rescorer(group, rows, self._efficiency) if self._determinants.algorithm == 2 else None
            stage = second_stage(
                1 / self._efficiency[rows], z, terms, rescore, self._draws, study.options.seed, advance
            )
        except DataError as error:
            raise DataError(f"{where}{error}") from None
        if stage.estimate.exponential:
            self.warnings.append(
                f"{where}The distances have a longer tail than any truncated normal, so the regression's coefficients "
                "have no finite estimate. marginal_effect and pvalue remain, but overstate the evidence. Check the "
                "lowest scores for outliers."
            )
        if failed := self._draws - len(stage.draws.sigma):
            self.warnings.append(
                f"{where}{failed:,} of the regression's {self._draws:,} draws did not converge. The intervals use the "
                "others, and may be too narrow."
            )
        return stage
