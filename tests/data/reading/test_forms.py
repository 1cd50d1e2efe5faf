"""A panel written in random combinations of the forms that people save is read back as it was."""

import csv
import datetime
import gzip
import io
import random

import numpy as np
import openpyxl
import pandas as pd
import pytest
from support import close

import torchfrontier as tfr

FIRMS = [
    ["007", "7", "012", "100"],
    ["NA", "ZA", "BW", "US"],
    ["Müller, Söhne", 'The "Café"', "A; B", "C 3"],
    [1, 2, 30, 4000],
]
DATES = ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%d%b%Y", "%Y-%m-%d 00:00:00", "%b %d, %Y"]
MARKS = [(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", "\xa0"), (",", " ")]


def panel(seed):
    rng = np.random.default_rng(seed)
    data = pd.MultiIndex.from_product([FIRMS[seed % 4], range(2001, 2006)], names=["firm", "year"]).to_frame(
        index=False
    )
    data["net_output"] = np.exp(rng.normal(9, 3, 20)).round(2) + 1
    data["capital"] = rng.integers(1, 10**7, 20)
    data["margin"] = rng.normal(size=20).round(3)
    data.loc[rng.choice(20, 2), "margin"] = np.nan
    return data.round(3).sample(frac=1, random_state=seed).reset_index(drop=True)


def messy_rows(data, pick, decimal, thousands, *, typed):
    """typed: as a spreadsheet's cells, of which only some are text."""
    spelling = pick.choice([str, str.upper, str.title, lambda name: name.replace("_", " ")])
    year, date, missing = pick.choice("ifd"), pick.choice(DATES), pick.choice(["", ".", "NA", "n/a"])
    padding = pick.choice([0, 0.3])

    def padded(text):
        return f" {text}  " if pick.random() < padding else text

    def number(value, form):
        if np.isnan(value):
            return padded(missing)
        if typed and pick.random() < 0.7:
            return value
        return padded(format(value, form).translate({ord(","): thousands, ord("."): decimal}))

    def period(value):
        if year == "d":
            return datetime.date(value, 12, 31) if typed else datetime.date(value, 12, 31).strftime(date)
        return f"{value}{decimal}0" if year == "f" else padded(str(value))

    rows = [
        [padded(str(firm)), period(when), number(output, ",.2f"), number(capital, ",d"), number(margin, ".3f")]
        for firm, when, output, capital, margin in data.itertuples(index=False)
    ]
    for _ in range(pick.choice([0, 2])):
        rows.insert(pick.randrange(len(rows) + 1), pick.choice([[], [""] * 5]))
    titles = pick.choice([[], [["Farms, 2001 to 2005"]], [["Survey"], ["Year:", "2006"], []], [["Keys", "", "Values"]]])
    notes = pick.choice([[], [[], ["Source: our own, 2006"]]])
    return [*titles, [padded(spelling(name)) for name in data], *rows, *notes]


def assert_same(read, data):
    assert [name.lower().replace(" ", "_") for name in read] == list(data)
    pd.testing.assert_frame_equal(read.set_axis(data.columns, axis=1), data, rtol=1e-14)


@pytest.mark.parametrize("seed", range(8))
def test_text_files(tmp_path, seed):
    for case in range(40 * seed, 40 * seed + 40):
        pick, data = random.Random(case), panel(case)
        rows, text = messy_rows(data, pick, *pick.choice(MARKS), typed=False), io.StringIO()
        if pick.random() < 0.3:  # as Excel pads every row, and sometimes by a column more
            width = pick.choice([5, 6])
            rows = [row + [""] * (width - len(row)) for row in rows]
        csv.writer(
            text,
            delimiter=pick.choice(",;\t|"),
            quoting=pick.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
            lineterminator=pick.choice(["\n", "\r\n", "\r"]),
        ).writerows(rows)
        path = tmp_path / f"{case}.csv"
        encoding = pick.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
        path.write_bytes(text.getvalue().encode(encoding))
        assert_same(tfr.read(path), data)


@pytest.mark.parametrize("seed", range(30))
def test_workbooks(tmp_path, seed):
    pick, data, book = random.Random(seed), panel(seed), openpyxl.Workbook()
    indent = [None] * pick.choice([0, 2])
    for row in messy_rows(data, pick, *pick.choice(MARKS), typed=True):
        book.active.append(indent + row)
    if pick.random() < 0.5:
        book.create_sheet("Notes", pick.choice([0, 1])).append(["Compiled in", 2006])
    book.save(tmp_path / "panel.xlsx")
    assert_same(tfr.read(tmp_path / "panel.xlsx"), data)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("kind", ["parquet", "indexed parquet", 114, 117, 118])
def test_files_with_types(tmp_path, seed, kind):
    data, path = panel(seed), tmp_path / "panel"
    dated = data.assign(year=pd.to_datetime(data["year"].astype(str))) if seed % 2 else data.astype({"year": float})
    if isinstance(kind, int):
        dated.to_stata(path, write_index=False, version=kind)
    else:
        (dated if kind == "parquet" else dated.set_index(["firm", "year"])).to_parquet(path)
    assert_same(tfr.read(path), data)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore::torchfrontier.FrontierWarning")
def test_published_forms(tmp_path, seed):
    """Marks, flags, units, totals, legends, names written once, a column a year, and archives, in any combination."""
    for case in range(25 * seed, 25 * seed + 25):
        pick, data = random.Random(case), panel(case).sort_values(["firm", "year"], ignore_index=True)
        (decimal, thousands), wide, mark = (
            pick.choice(MARKS),
            pick.random() < 0.4,
            pick.choice(["¹", " p", "*", " (2)"]),
        )
        variables, cells = list(data)[2:], data.astype(object)
        if not wide and pick.random() < 0.4:
            cells = pd.concat([cells, data.groupby("year")[variables].sum().reset_index().assign(firm="Total")])
        for name, form in zip(variables, (",.2f", ",.0f", ".3f"), strict=True):
            written = (format(v, form).translate({44: thousands, 46: decimal}).replace("nan", ":") for v in cells[name])
            cells[name] = [text + mark * (pick.random() < 0.1 or row == 7) for row, text in enumerate(written)]
        if wide:
            cells = cells.melt(["firm", "year"], var_name="Indicator").pivot(
                index=["firm", "Indicator"], columns="year"
            )
            cells = cells["value"].rename(columns=pick.choice(["{}", "{0} [YR{0}]", "FY{}"]).format).reset_index()
        if pick.random() < 0.4:
            cells["firm"] = cells["firm"].mask(cells["firm"].duplicated() & (cells["firm"] != "Total"), "")
        units = [["", "", "£000", "'000", "%"]] * (not wide and pick.random() < 0.4)
        legend = pick.choice([[], [[], ["Flags"], ["p", "provisional"], [":", "not available"]]])
        rows = [*pick.choice([[], [["Source", "Our survey"], []]]), list(cells), *units, *cells.to_numpy(), *legend]
        csv.writer(text := io.StringIO(), delimiter=pick.choice(",;\t")).writerows(rows)
        (path := tmp_path / str(case)).write_bytes(pick.choice([bytes, gzip.compress])(text.getvalue().encode()))
        assert_same(tfr.read(path, wide=wide)[list(data)], data)


def test_a_wide_file_with_types(tmp_path):
    data = panel(2).sort_values(["firm", "year"], ignore_index=True)
    wide = data.pivot(index="firm", columns="year")
    wide.set_axis([f"{name}{year}" for name, year in wide], axis=1).to_stata(tmp_path / "wide.dta")
    assert_same(tfr.read(tmp_path / "wide.dta", wide=True), data)


def test_a_messy_file_gives_the_clean_fit(tmp_path):
    data, arguments = panel(0), {"entity": "firm", "time": "year", "model": "fe"}
    messy = data.rename(columns={"firm": "FIRM ", "year": "Year", "net_output": "Net output", "capital": "Capital"})
    text = "Farms\n\n" + messy.to_csv(sep=";", decimal=",", na_rep="n/a", index=False)
    (tmp_path / "farms.csv").write_text(text, encoding="utf-16")
    formula = "log(net_output) ~ log(capital) + margin + year"
    read, clean = (tfr.fit(formula, table, **arguments) for table in (tfr.read(tmp_path / "farms.csv"), data))
    close(read.params, clean.params, 1e-12)
    pd.testing.assert_frame_equal(read.efficiency(), clean.efficiency())
