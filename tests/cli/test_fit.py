import errno
import itertools
import os
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner
from support import FARMS, close

import torchfrontier as tfr
from torchfrontier.cli import main
from torchfrontier.cli.contents import REPORT, with_contents
from torchfrontier.results.output.figures import Figures


@pytest.fixture
def run(tmp_path, farms):
    def run(*arguments, data=farms):
        data.to_csv(tmp_path / "farms.csv", index=False)
        keys = [part for name, value in FARMS.items() for part in (f"--{name}", value)]
        return CliRunner().invoke(
            main, ["fit", str(tmp_path / "farms.csv"), *keys, *map(str, arguments)], catch_exceptions=False
        )

    return run


def test_the_files_hold_what_python_gives(run, farms, tmp_path):
    outcome = run(
        "--by",
        "region",
        "--model",
        "css",
        "--option",
        "degree=1",
        "--cost",
        "--cov-type",
        "cluster",
        "--out",
        tmp_path / "out",
    )
    expected = tfr.fit(data=farms, by="region", model="css", degree=1, cost=True, cov_type="cluster", **FARMS)
    assert outcome.exit_code == 0
    assert outcome.stdout.strip() == str(expected.summary())
    close(pd.read_csv(tmp_path / "out/coefficients.csv", index_col=["region", "parameter"]), expected.tidy())
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out/efficiency.csv"), expected.efficiency())


def test_existing_output_is_kept_unless_asked(run, tmp_path):
    (tmp_path / "efficiency.csv").write_text("mine")
    assert "--overwrite" in run("--out", tmp_path).stderr
    assert (tmp_path / "efficiency.csv").read_text() == "mine"
    assert run("--out", tmp_path, "--overwrite").exit_code == 0
    assert len(pd.read_csv(tmp_path / "efficiency.csv")) == 1026


def test_identifiers_stay_text(run, farms, tmp_path):
    names = {101001: "007", 101017: "7", 101026: "NA", 101035: "=1+1", 101056: "-5"}
    assert run("--out", tmp_path, data=farms.assign(id=farms["id"].astype(object).replace(names))).exit_code == 0
    written = pd.read_csv(tmp_path / "efficiency.csv", dtype=str, keep_default_na=False)
    assert list(written["id"].unique()[:5]) == ["007", "7", "NA", "'=1+1", "-5"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "kalmann"], "Did you mean 'kalman'"),
        (["--by", "village"], "Unknown column 'village'"),
        (["--formula", "log(goutput) ~ log(phosphate)"], "phosphate <= 0"),
        (["--option", "trim"], "NAME=VALUE"),
        (["--option", "trim=much"], "trim must be a number"),
        (["--out", "/dev/null/out"], "Check the path"),
    ],
)
def test_a_mistake_is_one_paragraph(run, arguments, message):
    outcome = run(*arguments)
    assert outcome.exit_code in (1, 2)
    assert message in outcome.stderr.splitlines()[-1]


def test_a_failed_group_is_a_warning_and_an_exit_status(run, farms):
    outcome = run("--by", "region", data=farms.assign(seed=farms["seed"].mask(farms["region"] == "langan", 5)))
    assert outcome.exit_code == 3
    assert 'region "langan" (singular design): log(seed) is constant' in outcome.stderr
    assert "ciwangi" in outcome.stdout


def test_help_does_not_import_torch():
    outcome = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "torchfrontier", "fit", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.rpartition("|")[2].strip() for line in outcome.stderr.splitlines()}
    assert "--formula" in outcome.stdout
    assert "click" in imported
    assert not imported & {"torch", "numba", "pandas"}


def test_key_columns_can_be_regressors(run):
    outcome = run("--formula", "log(goutput) ~ season + I(id > 300000)", "--model", "bc92", "--option", "cost=False")
    assert outcome.exit_code == 0
    assert "I(id > 300000)  " in outcome.stdout


def test_the_folder_has_a_report_and_the_saved_result(run, farms, tmp_path):
    out = tmp_path / "out"
    assert run("--out", out, "--format", "xlsx,TEX", "--format", "pdf").exit_code == 0
    names = {path.relative_to(out).as_posix() for path in out.rglob("*.*")}
    figures = {f"figures/{name}.pdf" for name in ("ranking", "efficiency", "mean_efficiency", "distribution")}
    tables = {"coefficients.csv", "efficiency.csv", "ranking.csv", "ranking.tex", "summary.tex", "tables.xlsx"}
    assert names == {"report.html", "result.safetensors"} | figures | tables
    ranking = tfr.fit(data=farms, **FARMS).ranking()
    for table in (tfr.load(out / "result.safetensors").ranking(), tfr.read(out / "tables.xlsx", sheet="ranking")):
        pd.testing.assert_frame_equal(table, ranking)


def test_a_figure_in_the_way_stops_all_writing(run, tmp_path):
    (tmp_path / "out/figures").mkdir(parents=True)
    (tmp_path / "out/figures/ranking.png").write_text("mine")
    assert "ranking.png exists" in run("--out", tmp_path / "out", "--format", "png", "--model", "fe").stderr
    assert [path.name for path in (tmp_path / "out").rglob("*.*")] == ["ranking.png"]


def test_several_models_are_compared(run, farms, tmp_path):
    models = ["--model", "fe", "--model", "css", "--model", "pitt_lee"]
    outcome = run(
        *models, "--option", "trim=0.1", "--option", "css.trim=0.2", "--out", tmp_path, "--test", "log(size)=0"
    )
    options = {
        "fe(trim=0.1)": ("fe", {"trim": 0.1}),
        "css(trim=0.2)": ("css", {"trim": 0.2}),
        "pitt_lee": ("pitt_lee", {}),
    }
    fits = {label: tfr.fit(data=farms, model=model, **own, **FARMS) for label, (model, own) in options.items()}
    assert outcome.stdout.startswith(str(tfr.compare(fits)))
    assert [line.split()[0] for line in outcome.stdout.splitlines()[-4:-1]] == list(fits)
    scores = pd.read_csv(tmp_path / "efficiency.csv").groupby("model")
    for label, fit in fits.items():
        close(scores.get_group(label)["efficiency"], fit.efficiency()["efficiency"])
    assert tfr.load(tmp_path / "result-css-trim-0-2.safetensors").estimator == fits["css(trim=0.2)"].estimator


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--model", "fe", "--model", "fe"], "fe is there twice"),
        (["--model", "fe", "--model", "re", "--option", "degree=1"], "Unknown fe or re option 'degree'"),
        (["--model", "fe", "--option", "css.degree=1"], "Unknown fe option 'css.degree'"),
        (["--model", "sfa", "--model", "fe", "--formula", "log(goutput) ~ C(region)"], "Error: fe: "),
        (["--format", "doc", "--out", "."], "Unknown format 'doc'"),
        (["--format", "pdf"], "needs --out"),
    ],
)
def test_a_mistake_among_models_or_formats_is_named(run, arguments, message):
    outcome = run(*arguments)
    assert outcome.exit_code in (1, 2)
    assert message in outcome.stderr.splitlines()[-1]


def test_flags_settle_an_ambiguous_file(tmp_path):
    (path := tmp_path / "data.csv").write_text("f;t;y;x\n1;1;1.000;1\n1;2;3.000;2\n2;1;2.000;3\n2;2;7.000;5\n")
    arguments = ["fit", str(path), "--formula", "y ~ x", "--entity", "f", "--time", "t", "--model", "fe"]
    assert "--decimal" in CliRunner().invoke(main, arguments).stderr
    assert " 2400.0000" in CliRunner().invoke(main, [*arguments, "--decimal", ","]).stdout


def contents(folder):
    return {path.relative_to(folder).as_posix(): path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.fixture
def quick(run, farms, tmp_path, monkeypatch):
    """Writes to the folder "out", with figures that take no time."""
    monkeypatch.setattr(Figures, "files", lambda self, results, ending, names=(): [("ranking", ending.encode())])
    return lambda *arguments: run("--out", tmp_path / "out", "--overwrite", *arguments, data=farms[:120])


def test_overwriting_removes_the_earlier_fit_and_nothing_else(quick, tmp_path):
    out = tmp_path / "out"
    quick("--model", "fe")
    alone = set(contents(out))
    quick("--model", "fe", "--model", "re", "--format", "tex,docx,png,xlsx")
    mine = {"summary.tex": b"edited", "ranking.md": b"mine", "result-mine.safetensors": b"mine"}
    for name, content in mine.items():
        (out / name).write_bytes(content)
    assert "may be yours now, and stay: summary.tex." in quick("--model", "re").stderr
    assert set(contents(out)) == alone | set(mine) and mine.items() <= contents(out).items()


def test_a_report_cannot_name_files_elsewhere_for_removal(quick, tmp_path):
    (tmp_path / "out").mkdir()
    (tmp_path / "mine.txt").write_bytes(b"mine")
    (tmp_path / "out/report.html").write_bytes(with_contents({REPORT: b"", "../mine.txt": b"mine"}, "fit")[REPORT])
    assert quick("--model", "fe").exit_code == 0 and (tmp_path / "mine.txt").exists()


@pytest.mark.parametrize(("step", "call"), [("fsync", 4), ("replace", 3), ("replace", 11)])
def test_a_failed_write_leaves_the_earlier_fit_whole(quick, tmp_path, monkeypatch, step, call):
    quick("--model", "fe", "--format", "tex")
    before, calls, real = contents(tmp_path / "out"), itertools.count(1), getattr(os, step)

    def failing(*arguments):
        if next(calls) == call:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return real(*arguments)

    monkeypatch.setattr(os, step, failing)
    outcome = quick("--model", "re", "--format", "png")
    assert outcome.exit_code == 1 and "Make room" in outcome.stderr and "None" not in outcome.stderr
    assert contents(tmp_path / "out") == before


def test_wide_and_nameless_files(farms, tmp_path):
    data = farms[["id", "season", "goutput", "size"]].assign(season=farms["season"] + 2000)
    data.melt(["id", "season"]).pivot(index=["id", "variable"], columns="season")["value"].to_csv(tmp_path / "wide")
    data.sort_values(["season", "id"]).iloc[:, 2:].to_csv(tmp_path / "deap", sep=" ", header=False, index=False)
    formula = "log(goutput) ~ log(size)"
    slope = tfr.fit(formula, data, entity="id", time="season", model="fe").params.iloc[0]
    for name, flags in {
        "wide": "--wide --entity id --time year",
        "deap": "--names goutput,size --periods 6 --entity firm --time period",
    }.items():
        arguments = ["fit", str(tmp_path / name), "--formula", formula, "--model", "fe", *flags.split()]
        assert f"{slope:.4f}***" in CliRunner().invoke(main, arguments).stdout
