"""DEA from the command line gives what Python gives, with its figures and its report."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from enveloped import ROLES, firms
from support import close

import torchfrontier as tfr
from torchfrontier.cli import main

DATA = firms(25, years=2)


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    DATA.to_csv("books.csv", index=False)
    DATA[:25].to_csv("dea_peers.csv", index=False)

    def run(line):
        command, *flags = line.split()
        roles = ["--inputs", "x0,x1", "--outputs", "y0,y1", "--entity", "firm", "--time", "year"]
        return CliRunner().invoke(main, [command, "books.csv", *roles, *flags], catch_exceptions=False)

    return run


def test_every_table_and_the_report(run):
    outcome = run(
        "dea --rts vrs --slacks --shadow-prices --bootstrap 20 --seed 3 --determinants k --out out --format svg"
    )
    options = {"rts": "vrs", "slacks": True, "shadow_prices": True, "bootstrap": 20, "seed": 3, "determinants": "k"}
    expected = tfr.fit_dea(DATA, **ROLES, time="year", **options)
    assert outcome.exit_code == 0 and outcome.stdout == f"{expected}\n"
    close(pd.read_csv("out/dea.csv"), expected.efficiency())
    close(pd.read_csv("out/dea_peers.csv"), expected.peers())
    close(pd.read_csv("out/dea_targets.csv")["target"], expected.efficiency().filter(like="target:").to_numpy().ravel())
    close(pd.read_csv("out/dea_determinants.csv", index_col="term"), expected.tidy(), 1e-5)
    assert Path("out/dea_report.html").read_text().count("<figure>") == len(list(Path("out/figures").iterdir())) == 4
    assert run("dea --out out --overwrite").exit_code == 0 and not Path("out/dea_determinants.csv").exists()


def test_a_reference_and_a_direction(run):
    flags = "--reference dea_peers.csv --measure directional --direction x0=1,y0=p0 --fixed-inputs k --super-efficiency"
    options = {"measure": "directional", "direction": {"x0": 1, "y0": "p0"}, "fixed_inputs": "k"}
    with pytest.warns(tfr.FrontierWarning, match="no solution"):
        expected = tfr.fit_dea(DATA, **ROLES, time="year", **options, reference=DATA[:25], super_efficiency=True)
    outcome = run(f"dea {flags}")
    assert outcome.stdout == f"{expected}\n" and "no solution" in outcome.stdout and "no solution" in outcome.stderr
    assert "is the reference file" in run(f"dea {flags} --out . --overwrite").stderr
    assert "'y0' has no amount" in run("dea --direction x0=1,y0").stderr


def test_the_malmquist_index(run):
    assert run("malmquist --decompose --bootstrap 20 --out out").exit_code == 0
    close(pd.read_csv("out/malmquist.csv"), tfr.malmquist(DATA, **ROLES, time="year", decompose=True, bootstrap=20))
    assert Path("out/malmquist_report.html").read_text().count("<figure>") == 1


def test_the_figures_show_the_results_and_names_stay_text(tmp_path):
    names = ["<script>", "$a^$", "c", "d"]
    data = pd.DataFrame({"firm": names, "x": [2, 4, 6, 5], "y": [1, 4, 5, 2], "side": "<b>"})
    result = tfr.fit_dea(data, inputs="x", outputs="y", entity="firm", by="side", rts="vrs", orientation="input")
    assert result.peer_counts()[["peer", "rows"]].to_numpy().tolist() == [["<script>", 1], ["$a^$", 1]]
    line = pd.DataFrame(result.plot_frontier().axes[0].lines[1].get_xydata()).dropna()
    close(np.interp([1, 2, 3, 5, 6.2], line[0], line[1]), [0, 1, 2.5, 4.5, 5])
    tfr.write_report(result, tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "&lt;script&gt;" in page and not re.search("<script|<td[^>]*><b>", page) and page.count("<figure>") == 4
