"""Tables as a Word document, with a journal's three rules and decimal tabs."""

import io
import os
from collections.abc import Sequence
from typing import Any

from rcgrid.results.formatting.sheet import Line, Sheet, at_point, plain_text, with_minus
from rcgrid.results.storage.files import as_path, write_whole

# In points: the type, about the width of one of its characters, and a cell's two margins.
_SIZE, _CHARACTER, _MARGINS = 9.0, 4.8, 11.0
_LONG_LABEL, _LONG_HEADER = 40, 14


def write(sheets: Sequence[Sheet], path: str | os.PathLike[str]) -> None:
    import docx
    from docx.enum.section import WD_ORIENT
    from docx.shared import Pt

    target, document = as_path(path), docx.Document()
    style = document.styles["Normal"]
    style.font.name, style.font.size = "Times New Roman", Pt(_SIZE)
    style.paragraph_format.space_after, style.paragraph_format.line_spacing = Pt(1), 1.0
    document.core_properties.author = document.core_properties.comments = ""
    page: Any = document.sections[0]
    page.left_margin = page.right_margin = Pt(60)
    if max(sum(_widths(each)) for each in sheets) > page.page_width.pt - 120:
        page.orientation = WD_ORIENT.LANDSCAPE
        page.page_width, page.page_height = page.page_height, page.page_width
    for sheet in sheets:
        _add(document, sheet, page.page_width.pt - 120)
    content = io.BytesIO()
    document.save(content)
    write_whole(target, content.getvalue(), f"{str(target)!r} cannot be written")


def _widths(sheet: Sheet) -> list[float]:
    lines = [line for line in sheet.lines() if line.kind != "heading"]
    sizes = [min(max(len(line.label) for line in lines), _LONG_LABEL)]
    for k, (name, parts) in enumerate(zip(sheet.header, sheet.widths(), strict=True)):
        cells = (len(line.texts[k]) for line in lines)
        sizes.append(max(sum(parts) + 1, min(len(name) + 1, _LONG_HEADER), *cells))
    return [size * _CHARACTER + _MARGINS for size in sizes]


def _add(document: Any, sheet: Sheet, room: float) -> None:
    from docx.enum.text import WD_ALIGN_PARAGRAPH, WD_TAB_ALIGNMENT
    from docx.oxml import OxmlElement
    from docx.shared import Pt

    if sheet.caption:
        title = document.add_paragraph()
        title.add_run(plain_text(sheet.caption)).bold = True
        title.paragraph_format.keep_with_next, title.paragraph_format.space_after = True, Pt(4)
    lines = [Line("main", "", [plain_text(name) for name in sheet.header]), *sheet.lines()]
    widths, parts = _widths(sheet), sheet.widths()
    widths = [width * min(1.0, room / sum(widths)) for width in widths]
    table = document.add_table(0, len(widths))
    table.autofit = False
    for column, width in zip(table.columns, widths, strict=True):
        column.width = Pt(width)
    for place, (line, after) in enumerate(zip(lines, [*lines[1:], None], strict=True)):
        row = table.add_row()
        cells = row.cells
        if place == 0:  # It repeats on every page.
            row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))  # noqa: SLF001
        if line.kind == "heading":
            cells = [cells[0].merge(cells[-1])]
        cells[0].paragraphs[0].add_run(line.label).italic = line.kind == "heading"
        for k, cell in enumerate(cells[1:]):
            text, paragraph = line.texts[k], cell.paragraphs[0]
            paragraph.add_run(with_minus(text) if place else text)
            if place and at_point(text):
                middle = widths[k + 1] - _MARGINS + (parts[k][0] - parts[k][1]) * _CHARACTER
                stops = paragraph.paragraph_format.tab_stops
                stops.add_tab_stop(Pt(middle / 2), WD_TAB_ALIGNMENT.DECIMAL)
            else:
                paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
        is_joined = line.kind == "heading" or after is None or after.kind == "below"
        sides = {"top": 10, "bottom": 5} if place == 0 else {"bottom": 10} if after is None else {}
        for cell in cells:
            cell.paragraphs[0].paragraph_format.keep_with_next = is_joined
            _rule(cell, {"top": 2} if line.kind == "heading" and place > 1 else sides)
    notes = document.add_paragraph()
    notes.add_run(plain_text(" ".join(sheet.notes))).font.size = Pt(_SIZE - 1)
    notes.paragraph_format.space_before, notes.paragraph_format.space_after = Pt(4), Pt(18)


def _rule(cell: Any, sides: dict[str, int]) -> None:
    """Borders, in eighths of a point. python-docx has no name for them."""
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    if sides:
        borders = OxmlElement("w:tcBorders")
        for side, size in sides.items():
            borders.append(OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): str(size)}))
        cell._tc.get_or_add_tcPr().append(borders)  # noqa: SLF001
