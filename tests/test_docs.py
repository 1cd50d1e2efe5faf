"""The Python in each page and notebook runs, from top to bottom, and the links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from click.testing import CliRunner

from torchfrontier.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.filterwarnings("ignore:The adjustment speed is biased upward")  # the bundled panels are short
@every_page
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {"__name__": "__main__"}
    for block in re.findall(r"(?ms)^```python\n(.*?)^```", page.read_text(encoding="utf-8")):
        exec(compile(block, str(page), "exec"), namespace)


@every_page
def test_links_resolve(page):
    for path, anchor in re.findall(r"""(?:\]\(|src=")(?!http)([^)#"]*)#?([^)"]*)""", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text(encoding="utf-8"))
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings], path


@pytest.mark.slow
@pytest.mark.parametrize("page", [ROOT / "README.md", ROOT / "docs/command-line.md"], ids=lambda page: page.name)
def test_commands_run(page, farms, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    farms.to_csv("farms.csv", index=False)
    farms.to_excel("farms.xlsx", index=False)
    commands = re.findall(r"(?m)^torchfrontier (.*)", page.read_text(encoding="utf-8").replace("\\\n", ""))
    assert commands
    for number, command in enumerate(commands):
        words = [str(ROOT / word) if "/" in word and (ROOT / word).is_file() else word for word in shlex.split(command)]
        outcome = CliRunner().invoke(main, [word.replace("results", f"results{number}") for word in words])
        assert outcome.exit_code == 0, outcome.output


@pytest.mark.slow
@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda path: path.stem)
def test_notebooks_run_and_draw(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    notebook = nbformat.read(path, as_version=4)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
    assert not any("FrontierWarning" in output.get("text", "") for output in outputs)
