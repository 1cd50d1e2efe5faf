"""From a file to targets and a report, and on to next year's file."""

import re

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from support import close

import torchfrontier as tfr
from torchfrontier.cli import main

FORMULA = "log(gsp) ~ log(pc) + log(emp)"


def run(*words):
    return CliRunner().invoke(main, list(map(str, words)))


@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
def test_a_review_and_then_next_years_scores(states, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    states["state"] = states["state"].astype(str).replace("IOWA", "<script>IOWA")
    old, new = states[states["year"].between(1979, 1985)], states[states["year"] == 1986]
    old.to_csv("old.csv", index=False)
    new.rename(columns={"state": "name"}).to_csv("new.csv", index=False)
    flags = "--entity state --time year --correlated log(emp) --cluster region --model kalman --model re --out review"
    outcome = run(
        "fit",
        "old.csv",
        "--formula",
        FORMULA,
        *flags.split(),
        *["--diagnose", "--validate", "periods", "--bootstrap", "20", "--targets", "0.75"],
    )
    assert outcome.exit_code == 0, outcome.output
    result = tfr.fit(FORMULA, old, entity="state", time="year", correlated="log(emp)", cluster="region")
    written = {
        name: pd.read_csv(f"review/{name}.csv").query("model == 'kalman'")
        for name in ("targets", "ranking", "validation", "diagnostics")
    }
    close(written["targets"]["upper"], result.bootstrap(20).targets(0.75)["upper"], 1e-6)
    close(written["validation"]["rmse"], tfr.cross_validate(result)["rmse"])
    assert "rank_upper" in written["ranking"] and len(written["diagnostics"]) == 10

    page = (tmp_path / "review/report.html").read_text(encoding="utf-8")
    opening = [
        "Findings",
        "Cautions",
        "Ranking",
        "Targets",
        "How far the models agree",
        "How well the frontier predicts",
    ]
    assert re.findall("<h2.*?>(.*?)</h2>", page)[:7] == [*opening, "Comparison"] and "<script" not in page
    total = result.targets(0.75, time=1985)[["actual", "gap"]].sum()
    assert f"{total['gap']:,.0f}. That is {total['gap'] / total['actual']:.1%}" in page

    score = "score", "review/result-kalman.safetensors", "new.csv", "--entity", "name"
    assert run(*score, "--out", "scores.csv").exit_code == 0
    close(pd.read_csv("scores.csv")["efficiency"], result.efficiency(data=new)["efficiency"])
    assert "--overwrite" in run(*score, "--out", "scores.csv").output
    assert run(*score, "--out", "new.csv", "--overwrite").exit_code == 1
    assert f"{np.mean(result.predict(new[:1])['fitted']):.4f}" in run(*score, "--predict").output
    assert "gap" in run(*score, "--targets", "frontier").output and run(*score, "--targets", "75").exit_code == 2


def test_a_report_refuses_the_bootstrap_of_another_fit(states, tmp_path):
    one, other = (tfr.fit(FORMULA, states, entity="state", time="year", model="fe") for _ in range(2))
    with pytest.raises(tfr.SpecificationError, match="not of these results"):
        tfr.write_report(one, tmp_path / "report.html", bootstrap=other.bootstrap(5))


@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
def test_out_may_start_at_home_and_hold_links(states, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(home := tmp_path / "home"))
    states.to_csv("states.csv", index=False)
    fit = "fit", "states.csv", "--formula", FORMULA, "--entity", "state", "--time", "year", "--model", "fe"
    assert run(*fit, "--out=~/review").exit_code == 0
    assert (home / "review/report.html").exists() and not (tmp_path / "~").exists()

    (home / "mine.csv").write_text("mine")
    assert "--overwrite" in run("score", home / "review/result.safetensors", "states.csv", "--out=~/mine.csv").output
    assert (home / "mine.csv").read_text() == "mine"

    (link := home / "review/ranking.csv").unlink()
    link.symlink_to(home / "mine.csv")
    assert run(*fit, "--out=~/review", "--overwrite").exit_code == 0
    assert link.is_symlink() and len(pd.read_csv(home / "mine.csv")) == 48
