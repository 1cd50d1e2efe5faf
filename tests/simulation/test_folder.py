import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from support import on_loopback

import torchfrontier as tfr
from torchfrontier.simulation import runner
from torchfrontier.simulation.config import read_config
from torchfrontier.simulation.designs import DESIGNS

STUDY = {"design": ["dks2", "dks5"], "estimators": ["fe", "css"], "n_firms": 6, "n_periods": 5, "replications": 2500}
CONFIG = "\n".join(f"{key} = {json.dumps(value)}" for key, value in STUDY.items())
FIXTURES = Path(__file__).parent / "fixtures"
COMMAND = [sys.executable, "-m", "torchfrontier", "simulate"]


@pytest.fixture(scope="module")
def expected():
    return tfr.simulate(**STUDY).table()


@pytest.fixture
def config(tmp_path):
    (tmp_path / "study.toml").write_text(CONFIG)
    return tmp_path / "study.toml"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def written_table(folder):
    return pd.read_csv(folder / "table.csv", index_col=["design", "estimator"])


def test_only_missing_and_damaged_blocks_are_recomputed(tmp_path, expected, monkeypatch):
    assert_frame_equal(tfr.simulate(**STUDY, out=tmp_path).table(), expected, check_exact=True)
    missing, truncated, flipped, misplaced, *whole = sorted((tmp_path / "blocks").iterdir())
    missing.unlink()
    truncated.write_bytes(truncated.read_bytes()[:-100])
    content = bytearray(flipped.read_bytes())
    content[len(content) // 2] ^= 1
    flipped.write_bytes(content)
    shutil.copy(whole[0], misplaced)
    with pytest.raises(tfr.DataError, match="unfinished or damaged"):
        tfr.Study.load(tmp_path).table()

    computed, compute = [], runner._compute
    monkeypatch.setattr(runner, "_compute", lambda *arguments: computed.append(arguments[1]) or compute(*arguments))
    assert_frame_equal(tfr.simulate(**STUDY, out=tmp_path).table(), expected, check_exact=True)
    assert len(computed) == 4
    assert_frame_equal(tfr.Study.load(tmp_path).table(), expected, check_exact=True)


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path, config):
    config.write_text(CONFIG.replace("2500", "40000"))
    out = tmp_path / "out"
    with subprocess.Popen(
        [*COMMAND, config, "--out", out], stdout=subprocess.DEVNULL, env={**os.environ, **on_loopback()}
    ) as process:
        while process.poll() is None and not list(out.glob("blocks/*.safetensors")):
            time.sleep(0.005)
        process.kill()
    assert 0 < len(list(out.glob("blocks/*.safetensors"))) < 80
    assert_frame_equal(
        tfr.simulate(**read_config(config), out=out).table(), tfr.simulate(**read_config(config)).table(), rtol=1e-10
    )


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 1}, "seed = 0, not 1"),
        ({"replications": 20}, "replications = 10, not 20"),
        ({"estimators": {"fe": "fe", "css": tfr.models.CSS(degree=1)}}, "estimators"),
        ({"n_firms": 7}, "scenarios"),
        ({"design": {"dks2": DESIGNS["dks1"], "dks5": "dks5"}}, "dks2 drew other numbers"),
    ],
)
def test_another_studys_folder_is_refused_and_kept(tmp_path, changes, message):
    study = {**STUDY, "replications": 10, "out": tmp_path}
    tfr.simulate(**study)
    before = contents(tmp_path)
    with pytest.raises(tfr.DataError, match=f"belongs to another study.*{message}"):
        tfr.simulate(**{**study, **changes})
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("table.csv", "mine", "holds other files"),
        ("study.json", '{"format": 1, "stu', "damaged"),
        ("study.json", '{"format": 1, "block_sizes": [1], "probes": [1], "study": {"scenarios": [1]}}', "damaged"),
        ("study.json", '{"format": 3}', "Upgrade"),
    ],
)
def test_a_foreign_folder_is_refused_and_kept(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(tfr.DataError, match=message):
        tfr.simulate(**STUDY, out=tmp_path)
    assert contents(tmp_path) == {tmp_path / name: text.encode()}


def test_a_format_1_folder_opens_and_resumes(tmp_path):
    stored = FIXTURES / "format1"
    assert_frame_equal(tfr.Study.load(stored).table(), written_table(stored), check_like=True)
    shutil.copytree(stored, tmp_path / "copy")
    min((tmp_path / "copy/blocks").iterdir()).unlink()
    resumed = tfr.simulate(**read_config(FIXTURES / "format1.toml"), out=tmp_path / "copy")
    assert_frame_equal(resumed.table(), written_table(stored), check_like=True)


@pytest.mark.slow
def test_two_spawned_ranks_give_the_one_process_table(expected, monkeypatch):
    for name, value in on_loopback().items():
        monkeypatch.setenv(name, value)
    assert_frame_equal(tfr.simulate(**STUDY, devices=2).table(), expected, rtol=1e-10)


@pytest.mark.slow
def test_two_ranks_under_torchrun_give_the_one_process_table(tmp_path, config, expected):
    launcher = [
        "-m",
        "torch.distributed.run",
        "--nproc-per-node=2",
        "--master-addr=127.0.0.1",
        f"--master-port={on_loopback()['MASTER_PORT']}",
    ]
    command = [sys.executable, *launcher, *COMMAND[1:], config, "--out", tmp_path / "out"]
    printed = subprocess.run(
        command, env={**os.environ, **on_loopback()}, capture_output=True, text=True, check=True, timeout=300
    )
    assert printed.stdout.count("Monte Carlo study") == 1
    assert_frame_equal(written_table(tmp_path / "out"), expected, rtol=1e-10)


@pytest.mark.slow
def test_two_nodes_with_slurms_variables_give_the_one_process_table(tmp_path, config, expected):
    job = {
        "JOB_ID": "1",
        "JOB_NAME": "test",
        "NTASKS": "2",
        "NNODES": "2",
        "NTASKS_PER_NODE": "1",
        "STEP_NUM_TASKS": "2",
        "STEP_NUM_NODES": "2",
        "LOCALID": "0",
    }
    shared = {
        **os.environ,
        **on_loopback(),
        **{f"SLURM_{name}": value for name, value in job.items()},
    }
    command = [*COMMAND, config, "--out", tmp_path / "out"]
    tasks = [
        subprocess.Popen(command, env={**shared, "SLURM_PROCID": rank, "SLURM_NODEID": rank}, stdout=subprocess.PIPE)
        for rank in "01"
    ]
    try:
        printed = [task.communicate(timeout=300)[0] for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    assert [b"Monte Carlo study" in text for text in printed] == [True, False]
    assert_frame_equal(written_table(tmp_path / "out"), expected, rtol=1e-10)


@pytest.mark.slow
def test_srun_inside_salloc_with_one_gpu_a_task_gives_each_rank_half(tmp_path):
    """Lightning takes that job's name for no launcher. Each task sees a single stand-in GPU, and there is one block."""
    study = STUDY | {"design": "dks2", "replications": 100, "draws": "cpu"}
    job = {"JOB_ID": 1, "JOB_NAME": "interactive", "NTASKS": 2, "STEP_NUM_TASKS": 2, "STEP_NUM_NODES": 1, "NODEID": 0}
    program = f"""
import second_device, torchfrontier as tfr
from torchfrontier.simulation import runner
compute = runner._compute
runner._compute = lambda *given: print(given[1].start, given[1].stop, given[3]) or compute(*given)
with second_device.cuda():
    tfr.simulate(**{study!r}, out={str(tmp_path)!r}, device="cuda", devices="auto")
"""
    shared = {**os.environ, **on_loopback(), **{f"SLURM_{name}": str(value) for name, value in job.items()}}
    options = {"cwd": Path(__file__).parents[1], "stdout": subprocess.PIPE, "text": True}
    tasks = [
        subprocess.Popen(
            [sys.executable, "-c", program], env=shared | {"SLURM_PROCID": rank, "SLURM_LOCALID": rank}, **options
        )
        for rank in "01"
    ]
    try:
        assert [task.communicate(timeout=300)[0] for task in tasks] == ["0 50 cuda:0\n", "50 100 cuda:0\n"]
    finally:
        for task in tasks:
            task.kill()
    assert [task.returncode for task in tasks] == [0, 0]
    assert_frame_equal(tfr.Study.load(tmp_path).table(), tfr.simulate(**study).table(), rtol=1e-10)


def test_a_design_that_changed_in_a_few_replications_is_refused(tmp_path):
    def design(share):
        def with_outliers(random, *shape):
            x, effect = random.normal(*shape, 1), random.normal(*shape[:2], 1)
            noise = random.normal(*shape) * (1 + 9 * (random.uniform(shape[0], 1, 1) < share))
            return tfr.Draw(effect + noise, x, beta=[0], effect=effect)

        return with_outliers

    tfr.simulate(**{**STUDY, "design": design(0), "replications": 10}, out=tmp_path)
    with pytest.raises(tfr.DataError, match="drew other numbers"):
        tfr.simulate(**{**STUDY, "design": design(0.05), "replications": 10}, out=tmp_path)


def test_a_subclass_is_not_its_parent_nor_another_version_of_itself(tmp_path):
    def clipped(limit):
        class Clipped(tfr.models.FixedEffects):
            def fit(self, panel):
                return super().fit(tfr.Panel(panel.y.clamp_max(8), panel.x))

        class Edited(tfr.models.FixedEffects):
            def fit(self, panel):
                return super().fit(tfr.Panel(panel.y.clamp_max(9), panel.x))

        Edited.__qualname__ = Clipped.__qualname__
        return {8: Clipped, 9: Edited}[limit]()

    def run(estimator):
        return tfr.simulate("dks1", estimators={"m": estimator}, n_firms=6, n_periods=5, replications=9, out=tmp_path)

    assert_frame_equal(run(clipped(8)).table(), run(clipped(8)).table())
    for other in (tfr.models.FixedEffects(), clipped(9)):
        with pytest.raises(tfr.DataError, match="belongs to another study"):
            run(other)


def test_corrected_estimates_never_mix_with_earlier_ones(tmp_path, monkeypatch):
    earlier = tfr.simulate(**STUDY, out=tmp_path).table()
    monkeypatch.setattr(tfr.models.CSS, "info", replace(tfr.models.CSS().info, revision=2))
    with pytest.warns(tfr.FrontierWarning, match="earlier version of css"):
        assert_frame_equal(tfr.simulate(**STUDY, out=tmp_path).table(), earlier)
    next((tmp_path / "blocks").iterdir()).unlink()
    before = contents(tmp_path)
    with pytest.raises(tfr.DataError, match=r"earlier version of css.*must not mix"):
        tfr.simulate(**STUDY, out=tmp_path)
    assert contents(tmp_path) == before
