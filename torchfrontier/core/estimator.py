"""The base class of all models."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torchfrontier.core.docstrings import inherit_parameters
from torchfrontier.core.driver import autograd_enabled, fit_members
from torchfrontier.core.errors import DataError, SpecificationError, count
from torchfrontier.core.fit import Fit
from torchfrontier.core.numerics.recovery import within_memory
from torchfrontier.core.optimise.differentiable import differentiable
from torchfrontier.core.options import changed_options
from torchfrontier.core.panel import Panel, tensors_of
from torchfrontier.core.protocol import Model, named_columns
from torchfrontier.core.records import WarmStart

_BESIDE_THE_SEARCH = ("backend", "compile", "cov_type", "cov_lags", "max_iterations", "maximum", "trim", "effects")


@dataclass(frozen=True, kw_only=True)
class Estimator(Model):
    """A model with its options. `fit(panel)` estimates it on every member of a batch.

    Parameters
    ----------
    cost : bool
        Whether the frontier is a lower bound on cost, not an upper bound on output.
    cov_type : {"hessian", "opg", "robust", "cluster", "newey_west"}
        Standard errors from the observed "hessian", from the outer product of scores ("opg"), from the sandwich of the
        two ("robust"), from the sandwich with scores summed by firm ("cluster"), or from one that allows for
        correlation among a firm's nearby periods ("newey_west").
    cov_lags : int, optional
        How many periods "newey_west" looks back; by default ⌊4(T/100)^(2/9)⌋.
    backend : {"auto", "torch"}
        "auto" uses compiled kernels on a CPU, where the model has them. "torch" keeps to tensor operations.
    compile : bool
        Whether `torch.compile` makes each step of the search one graph, which a GPU launches as a whole. Compiling
        takes minutes, so it is for long runs there. On a CPU the kernels, which it replaces, are faster.

    Examples
    --------
    >>> import torchfrontier as tfr
    >>> drawn = tfr.design("dks4")(tfr.Random(0), 3, 40, 8)
    >>> panel = tfr.Panel(drawn.y, drawn.x)
    >>> tfr.estimator("fe", cov_type="cluster").fit(panel).beta.shape
    torch.Size([3, 2])
    """

    def __init_subclass__(cls, **arguments: Any) -> None:
        super().__init_subclass__(**arguments)
        inherit_parameters(cls)

    def fit(self, panel: Panel, *, start: Fit | None = None) -> Fit:
        """Estimate the model on each member. A member that cannot be fitted gets a status and disturbs no other.

        Parameters
        ----------
        panel : Panel
            The batch.
        start : Fit, optional
            An earlier fit of the same model, with as many members or with one. A likelihood's search then begins at its
            maxima, and skips the usual starts if it ends in the interior. Other models have no use for it.

        Returns
        -------
        Fit
        """
        if not isinstance(panel, Panel):
            raise DataError(f"fit takes a Panel, not {type(panel).__name__}. For a DataFrame, use torchfrontier.fit.")
        if panel.weights is not None and not self.info.weighted:
            raise SpecificationError(
                f"{self!r} takes no weights on tensors. Repeat the firms instead, with each one's copies in a cluster."
            )
        if panel.weights is not None and self.backend != "torch":  # no kernel reads weights
            return replace(self, backend="torch").fit(panel, start=start)
        self._check_columns(panel)
        info, records = self.info, (tensors_of(panel), self._warm_start(panel, start))
        chunks = partial(within_memory, partial(fit_members, self), size=self.block_size("fit", panel.x))
        with autograd_enabled():
            estimates, effect, efficiency = differentiable(chunks, *records, most=info.derivatives, name=self.name)
        return (info.fit_type or Fit)(self, panel, estimates, effect, efficiency)

    def _check_columns(self, panel: Panel) -> None:
        for among, size in (("x", panel.x.shape[-1]), ("z", panel.z.shape[-1])):
            if (last := max(named_columns(self, among).columns, default=-1)) >= size:
                raise SpecificationError(
                    f"An option of {self.name} names {among}{last}, but the panel's {among} has "
                    f"{count(size, 'column')}, counted from 0. Pass Panel(y, x, z=...), or correct the option."
                )

    def _warm_start(self, panel: Panel, start: Fit | None) -> WarmStart | None:
        if start is None:
            return None
        if not isinstance(start, Fit):
            raise SpecificationError(f"start must be an earlier Fit, not {type(start).__name__}.")
        ours, theirs = (
            {name: value for name, value in changed_options(model).items() if name not in _BESIDE_THE_SEARCH}
            for model in (self, start.estimator)
        )
        if type(start.estimator) is not type(self) or ours != theirs or start.layout.k != panel.x.shape[-1]:
            raise SpecificationError(
                f"start is a fit of {start.estimator!r} with {count(start.layout.k, 'regressor')}. Pass one of the "
                "same model, options and terms, or leave start out."
            )
        if len(start) not in (1, len(panel)):
            raise SpecificationError(
                f"start has {len(start):,} members, and the panel {len(panel):,}. Pass as many, or one for all."
            )
        if (earlier := start.solution.restart) is not None and not earlier.surveyed:
            earlier = start.maxima.restart
        return None if earlier is None else earlier.repeated(len(panel), panel.device)
