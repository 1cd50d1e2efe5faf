"""The names of what a study measures."""

from torchfrontier.core.status import Status

STATUS_COLUMNS = ("replications", "failed", *(status.name.lower() for status in list(Status)[1:]), "constant_scores")
OF_SCORES = ("mse_effect", "mse_efficiency", "pearson", "spearman", "dimension", "coverage_efficiency")
COLUMN = "column:"
"""Precedes the name of an array that is a column of the tables as it stands."""


def is_built_in(name: str) -> bool:
    reserved = name.startswith(("bias_", "variance_", "coverage_", "beta_")) or name.endswith("_se")
    return reserved or name in (*STATUS_COLUMNS, *OF_SCORES, "mse_beta", "status")
