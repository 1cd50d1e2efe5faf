import base64
import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser
from xml.etree import ElementTree

import docx
import openpyxl
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from saved import fitted
from support import STATES, close

import torchfrontier as tfr

NAMES = [
    "=1+1",
    "+SUM(A1)",
    "@x",
    "-2+3",
    "a;=1+1",
    "<script>alert(1)</script>",
    "a|b *c* _d_ `e` [f](g) ~~h~~ &amp; \\",
    r"\input{x} 50% #1 $x^2$ a--b",
    "#N/A",
    "007",
    "Müller β",
]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


@pytest.fixture
def odd(states):
    """With the names as those of firms, of a group and of a term."""
    data = states.replace({"state": dict(zip(states["state"].unique(), NAMES, strict=False))})
    data = data.assign(region=(data["region"] > 4).map({True: NAMES[0], False: NAMES[5]}), **{"@<b>_": data["unemp"]})
    return tfr.fit("log(gsp) ~ log(emp) + `@<b>_`", data, entity="state", time="year", by="region", model="fe")


def written(table, path):
    tfr.write(table, path)
    return path.read_text(encoding="utf-8-sig")


def test_names_stay_text_in_markdown_and_html(odd, tmp_path):
    as_github = MarkdownIt("commonmark").enable(["table", "strikethrough"]).render
    for table, names in ((odd.ranking(), NAMES), (odd.summary(), [NAMES[5], "@<b>_"])):
        for page in (Page(as_github(written(table, tmp_path / "t.md"))), Page(written(table, tmp_path / "t.html"))):
            assert set(names) <= set(page.texts)
            assert not page.tags & {"script", "a", "code", "s"}


def test_names_stay_text_in_word(odd, tmp_path):
    tfr.write(odd.ranking(), tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    assert set(NAMES) <= {cell.text for cell in document.tables[0].columns[2].cells}
    tfr.write(tfr.paper_table(odd, title="a\0{b}", notes=NAMES), tmp_path / "t.docx")
    document = docx.Document(tmp_path / "t.docx")
    assert document.paragraphs[0].text == r"a\x00{b}" and document.paragraphs[-1].text.endswith(" ".join(NAMES))
    header, first = document.tables[0].rows[:2]
    estimate, stars = first.cells[1].paragraphs[0].runs
    assert (estimate.text, stars.font.superscript) == (f"{odd[header.cells[1].text].params.iloc[0]:.3f}", True)


def test_no_cell_of_a_workbook_is_a_formula(odd, tmp_path):
    tfr.write({"a/b": odd.ranking(), "summary": odd.summary()}, tmp_path / "t.xlsx")
    ranking, summary = openpyxl.load_workbook(tmp_path / "t.xlsx")
    assert {cell.data_type for sheet in (ranking, summary) for row in sheet for cell in row} == {"s", "n"}
    assert set(NAMES) <= {cell.value for cell in ranking["C"]}
    close([cell.value for cell in ranking["D"][1:]], odd.ranking()["efficiency"], 1e-15)
    estimate, error = next((row[1], row[1].offset(1)) for row in summary if row[0].value == "log(emp)")
    close([estimate.value, error.value], odd[NAMES[5]].tidy().iloc[0, :2], 1e-4)
    assert (estimate.number_format, error.number_format) == ('0.0000"***"', '"("0.0000")"')


@pytest.mark.parametrize("delimiter", ",;")
def test_no_cell_of_a_csv_file_is_a_formula(odd, tmp_path, delimiter):
    for table in (odd.ranking(), odd.summary(), odd.tidy(), odd.params):
        cells = [
            cell
            for row in csv.reader(io.StringIO(written(table, tmp_path / "t.csv")), delimiter=delimiter)
            for cell in row
        ]
        assert [c for c in cells if c.startswith(tuple("=+-@(")) and not re.fullmatch(r"-[\d.e-]+", c)] == []


def test_a_csv_file_keeps_every_digit_and_the_index(tmp_path):
    table = fitted("bc92").tidy()
    tfr.write(table, tmp_path / "t.csv")
    pd.testing.assert_frame_equal(tfr.read(tmp_path / "t.csv").set_index("parameter"), table, check_exact=True)


def test_a_table_as_text(tmp_path):
    table = pd.DataFrame({"firm": ["東京", "b\n"], "year": [2001.0, None], "score": [1.0, 0.25]})
    assert written(table, tmp_path / "t.txt").splitlines() == [
        "firm  year   score",
        "------------------",
        "東京  2001  1.0000",
        "b\\n         0.2500",
    ]


def test_names_stay_text_in_latex(odd, tmp_path):
    source = written(odd.ranking(), tmp_path / "ranking.tex")
    assert r"\textbackslash{}input\{x\} 50\% \#1 \$x\textasciicircum{}2\$ a-{}-b" in source
    assert source.count("longtable") == 2


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs LaTeX")
def test_latex_compiles(odd, tmp_path):
    tables = [odd.ranking(), odd.summary(), tfr.compare(odd, odd).summary(), fitted("dynamic").summary()]
    tables.append(tfr.paper_table(odd, rename={"emp": NAMES[7]}, title=NAMES[7], notes=NAMES, label="tab:a_b"))
    body = "\n".join(written(table, tmp_path / "t.tex") for table in tables)
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass{{article}}\usepackage{{booktabs,longtable}}\begin{{document}}{body}\end{{document}}", "utf-8"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "-no-shell-escape", "paper"], cwd=tmp_path, check=True, input=b"")


@pytest.mark.parametrize(
    ("table", "name", "message"),
    [
        (pd.DataFrame(), "t.doc", "Unknown file ending '.doc'"),
        ([1], "t.csv", "not list"),
        ({"a": pd.DataFrame()}, "t.csv", "Only .xlsx holds several"),
        (pd.DataFrame({"a": range(2**20)}), "t.xlsx", "more than an Excel sheet holds"),
    ],
)
def test_a_refusal_leaves_the_old_file(tmp_path, table, name, message):
    (tmp_path / name).write_text("mine")
    with pytest.raises(tfr.FrontierError, match=message):
        tfr.write(table, tmp_path / name)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_report_stands_alone_and_names_stay_text(odd, tmp_path):
    tfr.write_report(odd, tmp_path / "report.html")
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert set(NAMES) <= set(page.texts)
    assert not page.tags & {"script", "link", "iframe"}
    assert len(page.links) == 2 + 2 * 2
    drawn = set()
    for link in page.links:
        drawn |= set(
            ElementTree.fromstring(base64.b64decode(link.removeprefix("data:image/svg+xml;base64,"))).itertext()
        )
    assert {NAMES[5], NAMES[7]} <= drawn


def test_a_report_ranks_nobody_if_the_fit_did_not_converge(states, tmp_path):
    with pytest.warns(tfr.FrontierWarning):
        result = tfr.fit(data=states, model="bc92", max_iterations=1, **STATES)
    tfr.write_report(result, tmp_path / "report.html")
    text = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "did not converge" in text and "ALABAMA" not in text and "<img" not in text
