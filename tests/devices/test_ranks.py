"""Who gets which blocks and which GPU. `simulation/test_folder.py` runs real processes."""

import json
from types import SimpleNamespace

import pytest
import torch

import torchfrontier as tfr
from torchfrontier.simulation import launchers, runner
from torchfrontier.simulation.distributed import World
from torchfrontier.simulation.store import Store

CUDA = torch.device("cuda")
STUDY = {"design": "dks2", "estimators": "fe", "n_firms": 6, "n_periods": 5}


@pytest.mark.parametrize("scenarios", [1, 3, 4])
@pytest.mark.parametrize("replications", [8, 9, 13, 1000])
def test_each_of_eight_gpus_gets_a_fair_share(scenarios, replications):
    plan = SimpleNamespace(replications=replications, scenarios=[("dks5", 50, 60)] * scenarios)
    store = Store({"study": {"replications": replications}, "block_sizes": runner._block_sizes(plan, CUDA, 8)})
    shares = [sum(block.stop - block.start for block in store.missing()[rank::8]) for rank in range(8)]
    assert sum(shares) == scenarios * replications
    assert 0 < max(shares) <= 2 * min(shares)


@pytest.mark.parametrize(("visible", "expected"), [(4, 2), (1, 0)])
def test_a_task_takes_its_own_gpu_among_those_that_it_sees(monkeypatch, visible, expected):
    for name, value in {"STEP_NUM_TASKS": 7, "STEP_NUM_NODES": 2, "PROCID": 6, "LOCALID": 2}.items():
        monkeypatch.setenv(f"SLURM_{name}", str(value))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: visible)
    world = World.of("auto", CUDA)
    assert (world.size, world.rank, world.own(CUDA)) == (7, 6, torch.device("cuda", expected))


def test_a_warning_says_why_some_processes_are_idle(tmp_path, monkeypatch):
    monkeypatch.setattr(launchers, "fabric_for", lambda *_: SimpleNamespace(launch=lambda _: None))
    with pytest.warns(tfr.FrontierWarning, match="Only 3 of the 4 .* replications"):
        tfr.simulate(**STUDY, replications=3, devices=4, out=tmp_path / "few")
    tfr.simulate(**STUDY, replications=100, out=tmp_path / "begun")
    next((tmp_path / "begun/blocks").iterdir()).unlink()
    with pytest.warns(tfr.FrontierWarning, match="Only 1 of the 4 .* fixed when it was begun"):
        tfr.simulate(**STUDY, replications=100, devices=4, out=tmp_path / "begun")


def test_a_folder_that_a_gpu_drew_is_refused_with_the_cause(tmp_path):
    tfr.simulate(**STUDY, replications=10, out=tmp_path)
    manifest = json.loads((tmp_path / "study.json").read_text())
    manifest["study"]["draws"] = "cuda"
    (tmp_path / "study.json").write_text(json.dumps(manifest))
    with pytest.raises(tfr.DataError, match=r"drawn on a GPU, and the CPU draws other numbers.*draws='cpu'"):
        tfr.simulate(**STUDY, replications=10, out=tmp_path)
