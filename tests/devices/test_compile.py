"""`compile=True`. Compiling takes long, so most tests run the traced graph as it is."""

from dataclasses import replace

import pytest
import torch
from pandas.testing import assert_frame_equal
from support import MINE, SCALES, close, draw_for, half_normal_density, quick

import torchfrontier as tfr
from torchfrontier.core.optimise import graphs
from torchfrontier.core.optimise.signatures import signature

SHIFT = 0.0


@pytest.fixture
def traces(monkeypatch):
    found = []
    monkeypatch.setattr(graphs, "_GRAPHS", {})
    monkeypatch.setattr(graphs, "_MOST_PADDED", 8)
    monkeypatch.setattr(torch, "compile", lambda graph, **_: found.append(graph) or graph)
    return found


@pytest.mark.slow
def test_a_step_is_one_graph_that_serves_other_data_and_gives_the_same_answers(monkeypatch):
    from torch._dynamo.utils import counters

    monkeypatch.setattr(graphs, "_GRAPHS", {})
    counters.clear()
    for batch in (5, 3):
        panel = draw_for("bc92", batch, missing=0.1, seed=batch)
        compiled, usual = (tfr.estimator("bc92", compile=compile).fit(panel) for compile in (True, False))
        close(compiled.params, usual.params, 1e-6)
        assert torch.equal(compiled.status, usual.status)
    assert counters["stats"]["unique_graphs"] == 1 and not counters["graph_break"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["kalman", "kss", "ife", "als", "k90", "latent_class", "tre", "dynamic", "tv", "mine"])
def test_every_familys_step_traces_to_fixed_shapes(traces, name):
    model, panel = MINE if name == "mine" else quick(name), draw_for(name, 2, missing=0.1)
    close(replace(model, compile=True).fit(panel).params, replace(model, backend="torch").fit(panel).params, 1e-6)
    assert traces


@pytest.mark.slow
def test_a_study_resumes_with_it_and_a_fit_keeps_its_derivatives(traces, tmp_path):
    study = {"design": "kss2", "estimators": "pitt_lee", "n_firms": 20, "n_periods": 6, "replications": 6}
    expected = tfr.simulate(**study, out=tmp_path).table()
    next((tmp_path / "blocks").iterdir()).unlink()
    assert_frame_equal(tfr.simulate(**study, out=tmp_path, compile=True).table(), expected, rtol=1e-5)
    assert traces
    panel = draw_for("pitt_lee", 2)
    y = panel.y.requires_grad_()
    fits = (tfr.estimator("pitt_lee", compile=compile).fit(tfr.Panel(y, panel.x)) for compile in (True, False))
    close(*(torch.autograd.grad(fit.beta.sum(), y)[0] for fit in fits))


@pytest.mark.slow
def test_a_likelihood_that_branches_on_values_is_refused(traces):
    def branching(residual, mask, p):
        return half_normal_density(residual, mask, p) if p["sigma_v"].min() >= 0 else 0 * residual

    model = replace(tfr.custom_model("branching", loglik=branching, parameters=SCALES), compile=True)
    with pytest.raises(tfr.SpecificationError, match=r"cannot be compiled.*Leave compile out"):
        model.fit(draw_for("sfa", 1))


def test_a_graph_is_reused_only_for_the_same_code_and_constants(monkeypatch):
    def scaled(factor):
        return lambda values: factor * values + SHIFT

    first = signature(scaled(2.0))
    assert first == signature(scaled(2.0)) != signature(scaled(3.0))
    assert signature(scaled(torch.ones(2))) == signature(scaled(torch.ones(2))) != signature(scaled(torch.zeros(2)))
    assert signature(scaled(torch.nn.Linear(1, 1))) is None
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    assert signature(scaled(2.0)) != first
