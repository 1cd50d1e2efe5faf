"""On a GPU, reading a value on the host waits for the device. The CPU runs the same operations, so they are counted."""

import pytest
import torch
from support import case_of, cases, draw_for, quick
from torch.utils._python_dispatch import TorchDispatchMode

from torchfrontier.core.likelihood import SearchEstimator
from torchfrontier.core.optimise import lbfgs, search
from torchfrontier.models.registry import MODELS

WAITING = (
    "_local_scalar_dense",
    "nonzero",
    "masked_select",
    "equal",
    "unique",
    "_linalg_check_errors",
    "linalg_eigh",
    "lift_fresh",
)


class Waits(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, operation, types, arguments=(), keywords=None):
        name = operation.overloadpacket.__name__
        by_mask = (
            name.startswith("index")
            and isinstance(arguments[1], list | tuple)
            and any(getattr(index, "dtype", None) == torch.bool for index in arguments[1])
        )
        self.count += by_mask or any(part in name for part in WAITING)
        return operation(*arguments, **(keywords or {}))


@pytest.mark.parametrize("missing", [0.0, 0.1])
@pytest.mark.parametrize("batch", [1, 40])
@pytest.mark.parametrize("model", cases(name for name, kind in MODELS.items() if issubclass(kind, SearchEstimator)))
def test_the_optimiser_waits_once_an_iteration(monkeypatch, model, batch, missing):
    counts = []

    def counted(evaluate, *arguments, **options):
        evaluations = []
        with Waits() as waits:
            outcome = lbfgs.minimise(lambda *given: evaluations.append(1) or evaluate(*given), *arguments, **options)
        trials = len(evaluations) - (options["at_start"] is None)
        counts.append((waits.count, min(trials + 1, options["iterations"])))  # it asks before each whether to go on
        return outcome

    monkeypatch.setattr(search, "minimise", counted)
    quick(model, backend="torch").fit(
        draw_for(model, min(batch, 2) if case_of(model).seconds else batch, missing=missing)
    )
    assert counts
    assert all(waits == expected for waits, expected in counts)


@pytest.mark.parametrize("model", cases(MODELS))
def test_a_whole_fit_waits_no_more_often_for_more_members(model):
    panel = draw_for(model, 1, walk=0.06)
    counts = []
    for copies in (1, 2 if case_of(model).seconds else 30):
        batch = panel[[0] * copies]
        with Waits() as waits:
            quick(model, backend="torch").fit(batch)
        counts.append(waits.count)
    assert counts[0] == counts[1]
