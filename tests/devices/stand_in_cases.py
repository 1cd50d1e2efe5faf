"""Whole jobs on a device that keeps CUDA's rules, against the CPU's answers. `test_stand_in.py` runs them."""

import pytest
import torch
from click.testing import CliRunner
from pandas.testing import assert_frame_equal
from second_device import Meter, cuda
from support import FARMS, STATES, close, draw_for

import torchfrontier as tfr
from torchfrontier.cli import main
from torchfrontier.core.numerics.batching import map_tensors
from torchfrontier.simulation import runner, selfcheck

CUDA = torch.device("cuda")
SMALL = {"n_firms": 12, "n_periods": 8, "replications": 20}


@pytest.mark.parametrize("name", selfcheck.NAMES)
def test_every_model_gives_the_cpus_answers(name):
    usual, on_tensors = selfcheck._runs(name)
    members, thorough = (
        torch.arange(2),
        name not in ("latent_class", "ife", "tfe"),
    )  # with long searches
    with cuda(flip_eigenvectors=True):
        there = map_tensors(torch.Tensor.cpu, on_tensors(members.to(CUDA), thorough))
    here = usual(members, thorough)
    assert there.status.tolist() == here.status.tolist()
    found = here.status <= tfr.Status.BOUNDARY
    assert found.any()
    close(there.numbers[found], here.numbers[found], 1e-6)


def test_the_check_prints_its_table_and_fails_on_a_device_that_errs():
    def wrong(op, args, kwargs, out):
        if op.overloadpacket.__name__ == "exp2_":
            out.inner.mul_(0.999)

    command = ["check", "--device", "cuda", "--model", "fe", "--model", "sfa", "--batch", "1", "--batch", "9"]
    with cuda():
        outcome = CliRunner().invoke(main, command)
    assert outcome.exit_code == 0, outcome.output
    assert torch.__version__ in outcome.output and "9 panels" in outcome.output
    assert [line.split()[1:4:2] for line in outcome.output.splitlines() if " / " in line and line[0] == "|"] == [
        ["fe", "yes"],
        ["sfa", "yes"],
    ]
    for observer, sign in ((wrong, "1e-03"), (Meter(limit=0), "fe failed with OutOfMemoryError")):
        with cuda(observer):
            outcome = CliRunner().invoke(main, command[:5])
        assert outcome.exit_code == 1 and sign in outcome.output and "answers in fe" in outcome.output


@pytest.mark.parametrize(
    ("name", "periods", "most"),
    [("kalman", 60, 2500), ("kss", 12, 1600), ("bc92", 9, 11_000), ("bc95", 9, 9000), ("tre", 6, 36_000)],
)
def test_a_fit_keeps_to_its_launches(name, periods, most):
    """The limits are about a quarter above the present counts."""
    panel, meter = draw_for(name, 4, 40, periods, missing=0.05), Meter()
    model = tfr.estimator(name, **({"factors": 1} if name == "kss" else {}))
    with cuda(meter):
        model.fit(panel.to("cuda"))
    assert meter.launches <= most


@pytest.mark.parametrize("dynamics", ["trend", "stationary_ar1"])
def test_the_scan_gives_a_fit_and_its_derivatives(dynamics):
    panel, model = draw_for("kalman", 1, 12, 16, missing=0.1), tfr.estimator("kalman", dynamics=dynamics)

    def outputs(panel):
        y = panel.y.clone().requires_grad_()
        fit = model.fit(tfr.Panel(y, panel.x, panel.mask))
        return fit.params.detach().cpu(), torch.autograd.grad(fit.efficiency.nansum(), y)[0].cpu()

    with cuda():
        there = outputs(panel.to("cuda"))
    for actual, expected in zip(there, outputs(panel), strict=True):
        close(actual, expected, 1e-5)


@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
@pytest.mark.parametrize("model", ["kalman", "bc92"])
def test_the_tables_and_the_bootstrap_are_the_cpus(farms, tmp_path, model):
    def tables(device):
        result = tfr.fit(data=farms[:240], model=model, device=device, **FARMS)
        result.save(tmp_path / "fit")
        assert "log(size)" in str(tfr.load(tmp_path / "fit", device=device).summary())
        draws = [result.bootstrap(20, method=method).tidy() for method in ("firms", "parametric")]
        return result.tidy(), result.efficiency(), result.ranking(), result.predict(), *draws

    with cuda():
        there = tables("cuda")
    for actual, expected in zip(there, tables("cpu"), strict=True):
        assert_frame_equal(actual, expected, rtol=1e-3, atol=1e-5)


def test_the_unit_root_test_is_the_cpus(states):
    def statistic(device):
        keys = {name: STATES[name] for name in ("entity", "time")}
        return tfr.unit_root_test("log(gsp)", states, draws=200, device=device, **keys).statistic

    with cuda():
        there = statistic("cuda")
    close(there, statistic("cpu"))


def test_a_study_with_the_cpus_draws_is_the_cpus_and_resumes_on_either(tmp_path):
    study = {"design": "dks5", "estimators": ["fe", "kalman"], "coverage": True, "out": tmp_path, **SMALL}
    expected = tfr.simulate(**study).table()
    next((tmp_path / "blocks").iterdir()).unlink()
    with cuda():
        with pytest.raises(tfr.DataError, match="Pass draws='cpu' to resume"):
            tfr.simulate(**study, device="cuda")
        actual = tfr.simulate(**study, device="cuda", draws="cpu").table()
    assert_frame_equal(actual, expected, rtol=1e-5)


def test_another_card_is_named_as_the_cause_only_if_it_draws_other_numbers(tmp_path, monkeypatch):
    study, normal = {"design": "dks5", "estimators": "fe", "device": "cuda", "out": tmp_path, **SMALL}, torch.randn
    with cuda():
        monkeypatch.setattr(runner, "card", lambda _: "one card")
        first = tfr.simulate(**study).table()
        monkeypatch.setattr(runner, "card", lambda _: "another")
        assert_frame_equal(tfr.simulate(**study).table(), first)
        monkeypatch.setattr(torch, "randn", lambda *shape, **options: normal(*shape, **options).flip(1))
        with pytest.raises(tfr.DataError, match="drawn on one card, and another draws other numbers"):
            tfr.simulate(**study)


@pytest.mark.parametrize(
    ("name", "options", "periods", "replications"),
    [
        ("ife", {"max_iterations": 2}, 12, 75),
        ("kss", {}, 30, 60),
        ("tre", {"max_iterations": 1}, 8, 30),
        ("bayes_spline", {"draws": 50, "warmup": 5}, 30, 40),
    ],
)
def test_a_study_stays_within_its_memory(name, options, periods, replications):
    def design(random, *shape):
        drawn = tfr.design("kss2")(random, *shape)
        return tfr.Draw(drawn.y, drawn.x, beta=drawn.beta, effect=drawn.effect, mask=random.uniform(*shape) > 0.1)

    study = {"n_firms": 30, "n_periods": periods, "replications": replications, "draws": "cpu", "device": "cuda"}
    with cuda(meter := Meter()):
        tfr.simulate(design, estimators=tfr.estimator(name, **options), memory=0.03, **study)
    assert 0.003e9 < meter.peak <= 0.03e9


def test_a_fit_is_sized_by_the_free_memory_and_recovers_from_running_out(monkeypatch):
    panel, model = draw_for("kalman", 200, 20, 7, missing=0.1), tfr.estimator("kalman")

    def peak(meter):
        with cuda(meter):
            beta = model.fit(panel.to("cuda")).beta.cpu()
        close(beta, model.fit(panel).beta)
        return meter.peak

    ample = peak(Meter())
    assert peak(Meter(limit=ample / 3)) <= ample / 3
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda _: (ample / 3, 80e9))
    assert peak(Meter()) <= ample / 3
    with cuda(meter := Meter()):
        one = panel[0].to("cuda")
        meter.limit = meter.live + 5000
        with pytest.raises(tfr.DataError, match="out of memory on a single panel"):
            model.fit(one)
