"""Kernels in threads, in other processes, on large panels, and where they cannot be compiled or cached."""

import multiprocessing
import os
import subprocess
import sys

import pytest
import torch
from support import close, draw, draw_for, frame

import torchfrontier as tfr
from torchfrontier.core.compiled import evaluation, threads
from torchfrontier.core.numerics import memory
from torchfrontier.core.pattern import ObservationPattern
from torchfrontier.models.bayes_spline import effects
from torchfrontier.models.factor import kss
from torchfrontier.models.factor.condensing import Condensed
from torchfrontier.models.tv import blocks, search

FIT = """
import sys, torchfrontier as tfr
drawn = tfr.design("dks4")(tfr.Random(0), 1, 20, 8)
fit = tfr.estimator("kalman").fit(tfr.Panel(drawn.y, drawn.x))
print(float(fit.loglik), "torchfrontier.core.compiled.jit" in
sys.modules)
"""


def run(code, **environment):
    done = subprocess.run([sys.executable, "-c", code], env=os.environ | environment, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    loglik, compiled = done.stdout.split()
    return float(loglik), compiled == "True"


@pytest.mark.parametrize("model", ["kalman", "bc92", "tre", "kss"])
def test_threads_change_no_digit_and_parts_change_no_answer(monkeypatch, model):
    panel, estimator, before = draw_for(model, 3, 70, missing=0.1), tfr.estimator(model), torch.get_num_threads()
    whole = estimator.fit(panel)
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
    with monkeypatch.context() as patch:
        patch.setattr(torch, "get_num_threads", lambda: before + 2)
        assert torch.equal(estimator.fit(panel).params, whole.params)
    monkeypatch.setattr(evaluation, "_PART", 1)
    parts = estimator.fit(panel)
    close(parts.params, whole.params, 1e-5)
    close(parts.std_errors, whole.std_errors, 1e-5)


def in_threads():
    threads._WORTH_A_THREAD, torch.get_num_threads = 1, lambda: 3
    return float(tfr.estimator("kalman").fit(draw(missing=0.1)[0]).loglik.sum())


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_process_has_threads_of_its_own(monkeypatch):
    monkeypatch.setattr(threads, "_WORTH_A_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    expected, context = in_threads(), multiprocessing.get_context("fork")
    child = context.Process(target=lambda: os._exit(torch.set_num_threads(1) or int(in_threads() != expected)))
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0


def test_without_numba_the_tensor_form_takes_over():
    (expected, compiled), (loglik, still) = run(FIT), run("import sys; sys.modules['numba'] = None" + FIT)
    assert compiled and not still
    close(loglik, expected, 1e-9)


@pytest.mark.slow
def test_kernels_are_cached_in_the_first_folder_that_can_be_written(tmp_path):
    (blocked := tmp_path / "file").touch()
    places = {"NUMBA_CACHE_DIR": str(blocked), "XDG_CACHE_HOME": str(blocked), "TMPDIR": str(tmp_path)}
    first = run(FIT, **places)
    kept = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}
    assert kept and run(FIT, **places) == first
    assert kept == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.nbc")}


def test_a_subclass_keeps_its_own_scores():
    class Halved(tfr.models.Kalman):
        def predict(self, at):
            effect, logs = super().predict(at)
            return tfr.extend.Prediction(effect, logs / 2)

    panel = draw(missing=0.1)[0]
    close(Halved().fit(panel).efficiency.square(), tfr.models.Kalman().fit(panel).efficiency, 1e-12)


def test_what_cannot_fit_is_refused_with_an_estimate(monkeypatch):
    monkeypatch.setattr(memory, "capacity", lambda _: 1e8)
    panel = draw(1, 300, 120, missing=0.1)[0]
    for estimator in (tfr.estimator("kss", backend="torch"), tfr.estimator("tv", slopes="constant")):
        with pytest.raises(tfr.DataError, match=r"would need about 0\.\d GB, and there is 0\.1 GB"):
            estimator.fit(panel)
    assert tfr.estimator("kss", factors=1).fit(panel).converged.all()


@pytest.mark.parametrize("differences", [1, 2])
def test_banded_draws_have_the_mean_and_the_covariance_of_the_others(monkeypatch, differences):
    fit = tfr.estimator("bayes_spline", differences=differences, draws=20).fit(draw(1, 12, 9, missing=0.2)[0])

    def moments(at):
        drawn = effects.Effects.of(at, "first_differences" if differences == 1 else "second_differences")
        units = torch.eye(10, 9).double()[:, None, None, None].expand(-1, 1, 1, 12, -1)
        *moved, mean = (drawn.drawn(slice(3, 4), unit)[:, 0] for unit in units)
        root = torch.stack(moved, -1) - mean[..., None]
        return mean, root @ root.mT

    expected = fit.from_residuals(moments)
    monkeypatch.setattr(effects, "_MOST_VECTORS", 0)
    for actual, other in zip(fit.from_residuals(moments), expected, strict=True):
        close(actual, other, 1e-10)


@pytest.mark.parametrize("options", [{}, {"factors": 2, "cost": True, "search": "continuous"}])
def test_stand_ins_for_the_firms_without_gaps_change_nothing(monkeypatch, options):
    panel = draw(3, 150, 8, walk=0.2)[0]
    mask = torch.ones_like(panel.mask)
    mask[0, 3, 4] = mask[1, :9, :3] = mask[1, 20, 1:] = mask[1, 30] = mask[2, :, 5] = False
    panel, estimator = tfr.Panel(panel.y.masked_fill(~mask, torch.nan), panel.x, mask), tfr.estimator("kss", **options)
    assert Condensed.of(ObservationPattern.of(mask), 25) is not None
    fit = estimator.fit(panel)
    monkeypatch.setattr(Condensed, "of", lambda *_: None)
    expected = estimator.fit(panel)
    for output in ("params", "loglik", "effect", "kappa"):
        close(getattr(fit, output), getattr(expected, output), 1e-6)
    close(fit.tests["dimension"].statistic, expected.tests["dimension"].statistic, 1e-6)


def test_bisecting_the_dimension_finds_the_first_that_passes(monkeypatch):
    panel = draw(3, 80, 40, walk=0.3, noise=0.1, missing=0.05)[0]
    monkeypatch.setattr(kss, "_ONE_BY_ONE", 100)
    expected = tfr.estimator("kss").fit(panel)
    monkeypatch.setattr(kss, "_ONE_BY_ONE", 2)
    fit = tfr.estimator("kss").fit(panel)
    assert expected.dimension.min() > 4 and torch.equal(fit.dimension, expected.dimension)
    close(fit.efficiency, expected.efficiency)


def test_tv_gives_the_same_a_few_firms_at_a_time(monkeypatch):
    panel, estimator = draw(2, 24, 8, missing=0.15)[0], tfr.estimator("tv")
    expected = estimator.fit(panel)
    errors, limits = expected.std_errors, torch.stack(expected.efficiency_interval())
    monkeypatch.setattr(search, "rotates", lambda *_: False)
    monkeypatch.setattr(blocks, "items_per_block", lambda *_: 5)
    fit = estimator.fit(panel)
    close(fit.params, expected.params, 1e-6)
    close(fit.std_errors, errors, 1e-6)
    close(torch.stack(fit.efficiency_interval()), limits, 1e-4)


@pytest.mark.parametrize("model", ["kalman", "bc92", "sfa"])
def test_draws_from_the_parents_maxima_are_those_from_the_usual_starts(model):
    data = frame(draw_for(model, 1, 40, missing=0.1, walk=0.06))
    result = tfr.fit("y ~ x0 + x1", data, entity="firm", time="year", model=model)
    warm = result.bootstrap(60).draws
    assert result.member.warm_starts["firms"] is not None
    result.member.warm_starts["firms"] = None
    close(warm, result.bootstrap(60).draws, 1e-5)
