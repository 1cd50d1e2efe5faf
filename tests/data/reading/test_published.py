"""Forms in which agencies, regulators and other programs publish tables. The fixtures are made up."""

import bz2
import gzip
import io
import lzma
import sys
import warnings
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

import torchfrontier as tfr

FILES = Path(__file__).parent / "fixtures/published"
PANEL = pd.read_csv(FILES / "units_row.csv", skiprows=[1])
SMALL = "firm,year,y,k\nA,2001,1.5,3\nA,2002,2.5,4\nB,2001,3.5,5\nB,2002,4.5,6\n"
same = pd.testing.assert_frame_equal


def warns(message):
    return pytest.warns(tfr.FrontierWarning, match=message)


def fit(data, **options):
    return tfr.fit("log(y) ~ log(k)", data, entity="firm", time="year", model="fe", **options)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        if isinstance(content, openpyxl.Workbook):
            content.save(tmp_path / "data")
        else:
            (tmp_path / "data").write_bytes(content if isinstance(content, bytes) else content.encode())
        return tfr.read(tmp_path / "data", **options)

    return read


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def zipped(**members):
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, member in members.items():
            archive.writestr(name, member)
    return content.getvalue()


@pytest.mark.parametrize(
    ("name", "warning"),
    [
        ("units_row.csv", "Row 2 .* units"),
        ("yearly_totals.csv", "Row 8 and 3 others hold totals"),
        ("name_on_first_row.xlsx", r"filled down into 18 rows \(first: row 3\)"),
        ("two_header_rows.xlsx", "rows 1 to 2.*header_row=2"),
    ],
)
def test_files_that_hold_the_panel(name, warning):
    with warns(warning):
        same(tfr.read(FILES / name).sort_values(["firm", "year"]).reset_index(drop=True), _sorted(PANEL))


def _sorted(data):
    return data.sort_values(["firm", "year"]).reset_index(drop=True)


def test_files_that_need_no_warning():
    same(tfr.read(FILES / "legend_below.csv"), PANEL)
    assert tfr.read(FILES / "aligned_tabs.txt").to_numpy().tolist()[1:] == [[2, 540, 950, 0.25], [3, 830, 1020, 0.7]]
    farms = pd.DataFrame({"farm": [11, 12, 13], "milk": [10.5, 11, 20], "cows": [3, 4, 6]})
    same(tfr.read(FILES / "r_write_table.txt"), farms)
    fiscal, plain = (
        tfr.fit("log(y) ~ log(k)", data, entity="firm", time="year", model="css", degree=1)
        for data in (tfr.read(FILES / "fiscal_years.csv"), PANEL)
    )
    assert fiscal.params.equals(plain.params)


def test_files_with_marks():
    with warns(r"'125¹' in the column 'staff' \(row 3\)"):
        assert tfr.read(FILES / "footnote_marks.csv").iloc[1].tolist() == ["A", 2020, 125, 11.5]
    with warns(r"'65¹' in the column 'l' \(row 3\)"):
        assert tfr.read(FILES / "footnote_marks.xlsx")["l"].equals(PANEL["l"])
    with warns("flags were dropped from 3 values"):
        flagged = tfr.read(FILES / "eurostat_flags.csv")
    np.testing.assert_array_equal(flagged[["gva", "hours"]].T, [[410.5, 395.1, 470.2, np.nan], [71.2, 65, 80.1, 74.3]])
    with warns('"Alpha" and "Alpha¹"; "Beta" and "Beta\\*"'):
        fit(tfr.read(FILES / "marked_names.csv"))


def test_files_with_odd_headers():
    with warns("Column 5 repeats column 2"):
        assert list(tfr.read(FILES / "identical_columns.csv")) == ["farm", "year", "milk", "cows"]
    with warns("v1 to v4.*names="):
        made = tfr.read(FILES / "no_header.dta")
    np.testing.assert_array_equal(made, np.loadtxt(FILES / "no_header.dta"))
    same(tfr.read(FILES / "no_header.dta", names=list("abcd")), made.set_axis(list("abcd"), axis=1))


@pytest.mark.parametrize(
    ("name", "message", "option", "expected"),
    [
        ("thousands_points.tsv", r"'1.020'.*\(row 3\).*decimal=", {"decimal": ","}, {"cost": [950, 1020, 12400, 870]}),
        ("thousands_points.xlsx", r"\(row \d+\).*decimal=", {"decimal": ","}, {"k": PANEL["k"].astype(int)}),
        ("one_percent_sign.csv", r"row 2.*percent='loss'", {"percent": "loss"}, {"loss": [0.047, 0.049, 0.051, 0.05]}),
        ("wide_years.csv", "Row 5 .*wide=True", {"wide": True}, {"year": [2000, 2001] * 2, "labour": [3, 3.1, 6, 6.2]}),
    ],
)
def test_files_that_need_the_option_that_the_refusal_names(name, message, option, expected):
    with pytest.raises(tfr.DataError, match=message):
        tfr.read(FILES / name)
    for column, values in expected.items():
        np.testing.assert_allclose(tfr.read(FILES / name, **option)[column], values, rtol=1e-15)


@pytest.mark.parametrize(
    "form",
    [
        "{}²",
        "{}¹²",
        "{} ⁴",
        "{}¹,²",
        "{}⁽¹⁾",
        "{}¹)",
        "¹{}",
        "{}₁",
        "{}ᵃ",
        "{}①",
        "{}⑴",
        "{}*",
        "**{}",
        "{} †",
        "{}(1)",
        "{} [2]",
        "{} (a)",
        "(b) {}",
        "{} [note 3]",
        "{} 1)",
        "{} p",
        "{} bep",
        "{} E",
        "{}\xa0e",
    ],
)
@pytest.mark.parametrize("row", [0, 400])
def test_a_mark_is_never_a_digit(read, form, row):
    values = [f"{100 + n}" for n in range(401)]
    values[row] = form.format(values[row])
    with warns(rf"\(row {row + 2}\)"):
        assert read("n;v\n" + "".join(f"{n};{v}\n" for n, v in enumerate(values)))["v"].tolist() == [*range(100, 501)]


@pytest.mark.parametrize("cell", ["1²5", "¹", "1½", "5 bn", "5 m", "5k", "5 (m)", "12e", "1.2×10³", "[x]", "10^3"])
def test_what_may_change_a_number_is_not_dropped(read, cell):
    assert read(f"n;v\n1;7\n2;{cell}\n3;8\n")["v"].tolist() == ["7", cell, "8"]


@pytest.mark.parametrize("old", [False, True])
def test_raised_and_lowered_digits_in_a_workbook(read, old):
    raised, lowered = (InlineFont(vertAlign=kind, sz=8) for kind in ("superscript", "subscript"))
    cells = [CellRichText("65", TextBlock(raised, "1,2")), CellRichText(TextBlock(raised, "3)"), "7.5")]
    cells.append(CellRichText("80", TextBlock(lowered, "4")))
    book = workbook(["n", CellRichText("m", TextBlock(raised, "2"))], *enumerate(cells))
    with warns("dropped from 3 values"):
        data = tfr.read(FILES.parent / "raised.xls") if old else read(book)
    assert data["m²"].tolist() == [65, 7.5, 80]


def test_a_spreadsheets_percentages_must_be_on_the_scale_of_their_neighbours(read):
    def column(*values):
        book = workbook(["n", "loss"], *enumerate(values))
        book.active["B2"].number_format = "0.0%"
        return book

    with pytest.raises(tfr.DataError, match=r"\(row 2\) is a percentage.*\(row 3\)"):
        read(column(0.047, 4.9, 5))
    np.testing.assert_allclose(read(column(0.047, 4.9, 5), percent="Loss")["loss"], [0.047, 0.049, 0.05])
    assert read(column(0.047, 0.049, 0))["loss"].tolist() == [0.047, 0.049, 0]
    assert read("n,v\n1,5%\n2,0\n")["v"].tolist() == [0.05, 0]


def test_a_percentage_that_is_filled_down_keeps_its_scale(read):
    book = workbook(["n", "rate"], [1, 0.047], [2, None], [3, 0.052], [4, None])
    for cell in ("B2", "B4"):
        book.active[cell].number_format = "0.0%"
    np.testing.assert_allclose(read(book, fill_down="rate", percent="rate")["rate"], [0.047, 0.047, 0.052, 0.052])


def test_a_workbook_without_a_header_keeps_all_its_rows_and_columns(read):
    table = read(workbook([1.5, 2, 3], [2.5, 3, 4], [3.5, 4, 5], [None, 5, 6]), names=["a", "b", "c"])
    assert table["c"].tolist() == [3, 4, 5, 6]
    late = workbook(*([row, row / 2] for row in range(400)), [400, 200, 7])
    assert read(late, names=["a", "b", "c"])["c"].dropna().tolist() == [7]


def test_doubtful_numbers_are_pointed_out(read):
    with warns(r"'1.020'.*Other columns have '\.'"):
        assert read("a,b\n950,0.5\n1.020,1.5\n")["a"].tolist() == [950, 1.02]
    with warns(r"missing='\(1\)'"):
        assert read("a,b\n1,5\n2,(1)\n")["b"].tolist() == [5, -1]
    assert read("a,b\n1,5.5\n2,-999.00\n", missing=-999)["b"].isna().tolist() == [False, True]


@pytest.mark.parametrize("mark", [":", "-", "–", "...", "…", "x", "[c]"])
@pytest.mark.parametrize("row", [0, 23])
def test_a_mark_for_a_missing_value_leads_to_the_option(read, mark, row):
    data = PANEL.astype({"y": object})
    data.loc[row, "y"] = mark
    with pytest.raises(tfr.DataError) as caught:
        fit(read(data.to_csv(index=False)))
    assert f"missing={mark!r}" in str(caught.value) and f'firm "{data["firm"][row]}"' in str(caught.value)
    assert fit(read(data.to_csv(index=False), missing=mark)).params.equals(fit(PANEL.drop(row)).params)


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (SMALL + "\n1,Provisional\n*,Estimated by us\n", None),
        (SMALL + "\nFlags:,p,provisional,\n,e,estimated,by us\n", None),
        (SMALL + "p,provisional,,\n:,not available,,\n", None),
        (SMALL + ",,,\nFlags,,,\nb,break,,\nUpdated,2024,,\n", None),
        (SMALL.replace(",", "\t\t").replace("A\t\t", "A\t"), None),
        (SMALL.replace(",", " ").replace(" 2002 ", "\t2002\t"), None),
        ('"firm","year","y","k"\n' + "".join(f'"{n + 1}",{row}\n' for n, row in enumerate(SMALL.split()[1:])), None),
        (
            "firm year y k\n"
            + "".join(f"{n + 1} {row}\n" for n, row in enumerate(SMALL.split()[1:])).replace(",", " "),
            "as R writes",
        ),
        (SMALL.replace("k\n", "k\n,,1000,000s\n"), "units"),
        (SMALL.replace("k\n", "k\n,,$000,(000)\n"), "units"),
        (SMALL.replace("k\n", "k\n,,1 000,1 000\n"), "units"),
        (SMALL.replace("k\n", "k\n,,t,%\n,,2015=100,\n"), "units"),
        (SMALL.replace("k\n", "k\n,,-,-\n"), "units"),
        (SMALL.replace("k\n", "k\n1,2,3,4\n"), "units"),
        (SMALL.replace("k\n", "k\n(1),(2),(3),(4)\n"), "units"),
        (SMALL.replace("y,k\n", "Values,\n,,y,k\n"), "rows 1 to 2"),
        (SMALL.replace("y,k\n", "Values,Values\n,,y,k\n"), "rows 1 to 2"),
        (",,Output,Input\n" + SMALL, None),
        (SMALL.replace("A,2002", ",2002").replace("B,2002", ",2002"), "filled down"),
        (
            SMALL.replace("A,2", ",2").replace("B,2", ",2").replace("k\n", "k\nA,,,\n").replace("4\n", "4\nB,,,\n"),
            "filled",
        ),
        (SMALL.replace("4\n", "4\nA,Total,4,7\n") + "B,Total,8,11\n", "Row 4 and 1 other"),
        (SMALL.replace("k\n", "k\nTOTAL,2001,5,8\nTOTAL,2002,7,10\n"), "Row 2 and 1 other"),
        (SMALL + "Average,2001,2.5,4\nAverage,2002,3.5,5\n", "totals or means"),
    ],
)
def test_other_layouts_of_one_table(read, content, warning):
    with warns(warning) if warning else warnings.catch_warnings(action="error"):
        same(read(content), pd.read_csv(io.StringIO(SMALL)))


def test_headings_tell_repeated_names_apart(read):
    assert list(read(",Cost,,Staff,\nfirm,men,women,men,women\nA,1,2,3,4\n"))[1::3] == ["Cost men", "Staff women"]


def test_what_was_measured_once_is_not_filled_down(read):
    content = "firm,size,year,y\nA,5,2001,1\nA,,2002,2\nB,7,2001,3\nB,,2002,4\n"
    assert read(content)["size"].isna().sum() == 2
    assert read(content, fill_down="size")["size"].tolist() == [5, 5, 7, 7]
    blanks = tfr.read(FILES / "name_on_first_row.xlsx", fill_down=[])
    with warns("firm is blank in 18 rows.*fill_down='firm'"), pytest.raises(tfr.DataError):
        fit(blanks)


def test_files_without_names_or_keys(read):
    content = "1\t2.5\n2\t0.4D+01\n3  5\n4\t6\n5\t7\n6\t8\n"
    data = read(content, names=["y", "x"], periods=2)
    assert data.T.to_numpy().tolist() == [[1, 2, 3] * 2, [1, 1, 1, 2, 2, 2], [1, 2, 3, 4, 5, 6], [2.5, 4, 5, 6, 7, 8]]
    assert read("A,1,x\nB,2,3\nC,3,4\n", names=list("abc"))["a"].tolist() == ["A", "B", "C"]
    assert read("a,a\n1,2\n", names=["p", "q"]).to_dict("list") == {"p": [1], "q": [2]}
    with pytest.raises(tfr.DataError, match="2 columns, but names has 3"):
        read(content, names=list("abc"))
    with pytest.raises(tfr.DataError, match="6 rows cannot be the same firms in each of 4"):
        read(content, names=["y", "x"], periods=4)
    with pytest.raises(tfr.DataError, match=r"start in row 1.*names="):
        read("1,2001,3\n2,2001,4\n")


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        (
            "firm,Series Name,Series Code,2001 [YR2001],2002 [YR2002]\nA,y,Y.1,1.5,2.5\nA,k,K.1,3,4\n"
            "B,y,Y.1,3.5,4.5\nB,k,K.1,5,6\n,,,,\nLast Updated: 01/02/2024,,,,\n",
            None,
        ),
        (
            "na_item,firm\\TIME_PERIOD\t2001 \t2002 \t2003 \ny,A\t1.5 \t2.5 p\t: \ny,B\t3.5 \t4.5 \t: c\n"
            "k,A\t3 \t4 \t: \nk,B\t5 e\t6 \t: \n",
            "flags",
        ),
        ("firm,y_2001,y_2002,k2001,k2002\nA,1.5,2.5,3,4\nB,3.5,4.5,5,6\n", None),
        (",y,,k,\nfirm,2001,2002,2001,2002\nA,1.5,2.5,3,4\nB,3.5,4.5,5,6\n", None),
        ("firm,2001,,2002,\n,y,k,y,k\nA,1.5,3,2.5,4\nB,3.5,5,4.5,6\n", None),
        ("firm;Merkmal;2001;2002¹\nA;y;1,5;2,5\n;k;3;4\nB;y;3,5;4,5\n;k;5;6\n", "filled down|'Merkmal' is taken"),
        ("firm,item,2001,,2002,\nA,y,1.5,p,2.5,\nA,k,3,,4,\nB,y,3.5,,4.5,e\nB,k,5,,6,\n", "2 flags"),
    ],
)
def test_wide_layouts_of_one_table(read, content, warning):
    with warns(warning) if warning else warnings.catch_warnings(action="error"):
        same(read(content, wide=True), pd.read_csv(io.StringIO(SMALL)))


def test_wide_tables_name_their_faults_by_the_files_rows(read):
    assert read("firm,2001Q4,2002Q1\nA,1,2\nB,,4\n", wide=True).to_dict("list") == {
        "firm": ["A", "A", "B"],
        "period": ["2001Q4", "2002Q1", "2002Q1"],
        "value": [1, 2, 4],
    }
    with pytest.raises(tfr.DataError, match="Rows 2 and 4 hold the same firm and variable"):
        read("firm,item,2001,2002\nA,y,1,2\nA,k,1,2\nA,y,3,4\n", wide=True)
    with pytest.raises(tfr.DataError, match=r"'1.020' in the column 'k' \(row 3\)"):
        read("firm,item,2001,2002\nA,y,1,2\nA,k,950,1.020\n", wide=True)
    with pytest.raises(tfr.DataError, match=r"Unknown column 'year'.*wide=True"):
        fit(read("firm,y_2001,y_2002\nA,1,2\n"))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress, lambda content: zipped(a=content)])
def test_every_file_reads_the_same_when_packed(read, pack):
    def outcome(content):
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                return read(content).to_csv(), [str(warning.message) for warning in caught]
            except tfr.DataError as error:
                return str(error)

    for path in FILES.iterdir():
        assert outcome(pack(path.read_bytes())) == outcome(path.read_bytes())


def test_the_member_of_an_archive(read):
    beside = {"Metadata_Country.csv": "a,b\n1,2\n", "__MACOSX/._data.csv": "x", "README.txt": "x"}
    assert len(read(zipped(**beside, **{"API.csv": SMALL}))) == 4
    several = zipped(**{"in/a.csv": SMALL, "b.csv.gz": gzip.compress(b"a,b\n1,2\n")})
    with pytest.raises(tfr.DataError, match=r"member='in/a.csv' or 'b.csv.gz'"):
        read(several)
    assert [len(read(several, member=name)) for name in ("a.csv", "b.csv.gz")] == [4, 1]
    with pytest.raises(tfr.DataError, match="damaged"):
        read(gzip.compress(SMALL.encode())[:-12])


def test_an_archive_past_the_limit_is_refused_before_it_is_unpacked(read):
    with pytest.raises(tfr.DataError, match="more than the limit"):
        read(gzip.compress(b"1,2\n" * 2**20) * 2000)  # 8 GiB
    content = bytearray(zipped(a=SMALL))
    size = content.index(b"PK\x01\x02") + 24
    content[size : size + 4] = (2**31).to_bytes(4, "little")
    with pytest.raises(tfr.DataError, match="limit of 1 GiB"):
        read(bytes(content))


@pytest.mark.parametrize("writer", ["write_sav", "write_por", "write_xport"])
def test_spss_and_sas(tmp_path, writer, monkeypatch):
    import pyreadstat

    getattr(pyreadstat, writer)(PANEL, tmp_path / "panel")
    same(tfr.read(tmp_path / "panel").rename(columns=str.lower), PANEL)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(tfr.FrontierError, match=r"pip install \"torchfrontier\[(spss|sas)\]"):
        tfr.read(tmp_path / "panel")


def test_labels_and_missing_codes_of_spss(tmp_path):
    import pyreadstat

    data, path = pd.DataFrame({"crop": [2, 1, 2], "size": [5, 99, 7]}), tmp_path / "farms.sav"
    labels = {"crop": {1: "Rice", 2: "Maize"}, "size": {99: "Unknown"}}
    pyreadstat.write_sav(data, path, variable_value_labels=labels, missing_ranges={"size": [99]})
    assert tfr.read(path)["crop"].tolist() == ["Maize", "Rice", "Maize"]
    assert tfr.read(path)["size"].fillna(0).tolist() == [5, 0, 7]
