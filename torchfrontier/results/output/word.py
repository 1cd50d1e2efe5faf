"""A summary as a Word document, with the three rules of a journal's table. All text goes in as plain runs."""

import io
import re
from typing import Any

from torchfrontier.results.output.markup import printable
from torchfrontier.results.output.summary import Block, Summary, as_document
from torchfrontier.system.extras import from_extra

_NUMBER = re.compile(r"(-?)(\(?<?\d[\d.,]*(?:e[-+]\d+)?\)?)(\**)")
_UPRIGHT = 95
"""The characters that fit across an upright page."""


def to_word(summary: Summary) -> bytes:
    docx, (title, blocks, notes) = from_extra("docx", "word", "Writing Word files"), as_document(summary)
    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    style, page = document.styles["Normal"], document.sections[0]
    style.font.name, style.font.size = "Times New Roman", docx.shared.Pt(10)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = 0, 1
    page.left_margin = page.right_margin = docx.shared.Inches(1)
    if any(block.width > _UPRIGHT for block in blocks):
        page.page_width, page.page_height = page.page_height, page.page_width
        page.orientation = docx.enum.section.WD_ORIENT.LANDSCAPE
    if title:
        heading = document.add_paragraph()
        heading.add_run(printable(title)).bold = True
        heading.paragraph_format.keep_with_next, heading.paragraph_format.space_after = True, docx.shared.Pt(4)
    for block in blocks:
        _add_table(docx, document, block)
        document.add_paragraph()
    if notes:
        document.paragraphs[-1].add_run(printable(" ".join(notes))).font.size = docx.shared.Pt(8)
    document.save(content := io.BytesIO())
    return content.getvalue()


def _add_table(docx: Any, document: Any, block: Block) -> None:
    rows, page = [block.header, *block.rows, *block.footer], document.sections[0]
    table = document.add_table(len(rows), len(block.header))
    table.autofit, room = False, page.page_width - page.left_margin - page.right_margin
    sizes = [4 + max(len(cell.strip()) for cell in column) for column in zip(*rows, strict=True)]
    widths = [int(room * size / max(sum(sizes), _UPRIGHT // 2)) for size in sizes]
    for column, width in zip(table.columns, widths, strict=True):
        column.width = width
    for line, (row, texts) in enumerate(zip(table.rows, rows, strict=True)):
        ruled = {"top": line in (0, 1, 1 + len(block.rows)), "bottom": line == len(rows) - 1}
        for place, (cell, text) in enumerate(zip(row.cells, texts, strict=True)):
            cell.width, paragraph = widths[place], cell.paragraphs[0]
            if place not in block.names:
                paragraph.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER
            if line and place not in block.names and (match := _NUMBER.fullmatch(text.strip())):
                paragraph.add_run(match[1].replace("-", "−") + match[2])
                if match[3]:
                    paragraph.add_run(match[3]).font.superscript = True
            else:
                paragraph.add_run(printable(text.strip()))
            if sides := [f'<w:{side} w:val="single" w:sz="6"/>' for side, drawn in ruled.items() if drawn]:
                _append(docx, cell, "tc", f"<w:tcBorders {{}}>{''.join(sides)}</w:tcBorders>")
    _append(docx, table.rows[0], "tr", "<w:tblHeader {}/>")


def _append(docx: Any, part: Any, kind: str, xml: str) -> None:
    """python-docx has no words for borders or for a repeated header, and leaves them to the part's own XML."""
    properties = getattr(getattr(part, f"_{kind}"), f"get_or_add_{kind}Pr")()
    properties.append(docx.oxml.parse_xml(xml.format(docx.oxml.ns.nsdecls("w"))))
