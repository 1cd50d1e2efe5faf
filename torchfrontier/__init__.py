"""Batched, differentiable stochastic frontier models for panel data.

The public interface is the names in `__all__` here, and in `models`, `nn` and `datasets`.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from torchfrontier.version import __version__ as __version__

if TYPE_CHECKING:
    from torchfrontier import datasets, models, nn
    from torchfrontier.api.adjustment import attrition_test, lagged_inputs_test, unit_root_test
    from torchfrontier.api.fit import fit
    from torchfrontier.api.productivity import dea, malmquist, tfp_index
    from torchfrontier.api.simulate import simulate
    from torchfrontier.api.structural import fit_structural, simulate_plants
    from torchfrontier.core.errors import DataError, FrontierError, FrontierWarning, SpecificationError
    from torchfrontier.core.estimator import Estimator
    from torchfrontier.core.fit import Fit
    from torchfrontier.core.panel import Panel
    from torchfrontier.core.random import Random
    from torchfrontier.core.status import Status
    from torchfrontier.data.reading.read import read
    from torchfrontier.data.technology import Technology
    from torchfrontier.models.registry import estimator
    from torchfrontier.results.bootstrap import BootstrapResults
    from torchfrontier.results.comparison import Comparison, compare
    from torchfrontier.results.grouped import GroupedResults
    from torchfrontier.results.output.report import write_report
    from torchfrontier.results.output.writing import write
    from torchfrontier.results.results import Results
    from torchfrontier.results.saving.files import load
    from torchfrontier.results.study import Study
    from torchfrontier.simulation.designs import Draw


__all__ = [
    "BootstrapResults",
    "Comparison",
    "DataError",
    "Draw",
    "Estimator",
    "Fit",
    "FrontierError",
    "FrontierWarning",
    "GroupedResults",
    "Panel",
    "Random",
    "Results",
    "SpecificationError",
    "Status",
    "Study",
    "Technology",
    "attrition_test",
    "compare",
    "datasets",
    "dea",
    "estimator",
    "fit",
    "fit_structural",
    "lagged_inputs_test",
    "load",
    "malmquist",
    "models",
    "nn",
    "read",
    "simulate",
    "simulate_plants",
    "tfp_index",
    "unit_root_test",
    "write",
    "write_report",
]

# Each name is imported on first use, so that the command line's help does not wait for torch.
_SUBPACKAGES = ("datasets", "models", "nn")
_HOMES = {
    "Comparison": "results.comparison",
    "compare": "results.comparison",
    "DataError": "core.errors",
    "Estimator": "core.estimator",
    "Fit": "core.fit",
    "FrontierError": "core.errors",
    "FrontierWarning": "core.errors",
    "GroupedResults": "results.grouped",
    "Panel": "core.panel",
    "Results": "results.results",
    "SpecificationError": "core.errors",
    "Status": "core.status",
    "estimator": "models.registry",
    "fit": "api.fit",
    "load": "results.saving.files",
    "write": "results.output.writing",
    "write_report": "results.output.report",
    "read": "data.reading.read",
    "BootstrapResults": "results.bootstrap",
    "Draw": "simulation.designs",
    "Random": "core.random",
    "Study": "results.study",
    "simulate": "api.simulate",
    "Technology": "data.technology",
    "attrition_test": "api.adjustment",
    "lagged_inputs_test": "api.adjustment",
    "unit_root_test": "api.adjustment",
    "fit_structural": "api.structural",
    "simulate_plants": "api.structural",
    "dea": "api.productivity",
    "malmquist": "api.productivity",
    "tfp_index": "api.productivity",
}


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return _import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
