"""A draft as a Word file. Its change marks are tracked changes (ECMA-376 part 1, 17.13.5), which Word can accept."""

from datetime import UTC, datetime
from io import BytesIO
from itertools import count
from typing import Any, assert_never

import docx
from docx.enum.style import WD_STYLE_TYPE
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Emu, Mm, Pt, RGBColor
from docx.table import _Cell
from docx.text.paragraph import Paragraph as WordParagraph

from mcx.draft.document import Block, Chart, Draft, Heading, Listing, Mark, Paragraph, Table, spans
from mcx.draft.picture import picture
from mcx.text import printable

_AUTHOR = "mcx-spec"
_PAGE_MM, _MARGIN_MM, _LABEL_MM = (210, 297), 20, 38
_WIDTH_MM = _PAGE_MM[0] - 2 * _MARGIN_MM
#: It leaves room on the page for the heading, the text and the caption.
_CHART_HEIGHT_MM = 195
_SANS, _SERIF, _MONO = "Arial", "Times New Roman", "Courier New"
#: Those with short names are called as in 3GPP's template, so that pasted text takes on its styles.
_STYLES = {
    "body": "Normal",
    "lead": "Lead",
    "step": "B1",
    "substep": "B2",
    "note": "Note to the author",
    "divider": "Divider",
}


def as_word(draft: Draft) -> bytes:
    writer = _Writer(draft.title)
    writer.cover(draft.cover)
    for block in draft.blocks:
        writer.add(block)
    written = BytesIO()
    writer.file.save(written)
    return written.getvalue()


class _Writer:
    def __init__(self, title: str) -> None:
        self.file = docx.Document()
        self._now, self._revisions = datetime.now(UTC), count(1)
        about = self.file.core_properties
        # Word takes no longer title.
        about.title, about.author, about.comments = printable(title)[:255], _AUTHOR, ""
        about.created = about.modified = self._now
        about.last_modified_by = _AUTHOR
        page = self.file.sections[0]
        page.page_width, page.page_height = map(Mm, _PAGE_MM)
        page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(_MARGIN_MM)
        # What the author then types is tracked too. The schema fixes the order of the settings.
        settings = self.file.settings.element
        settings.find(qn("w:defaultTabStop")).addprevious(OxmlElement("w:trackRevisions"))
        self._define_styles()

    def _define_styles(self) -> None:
        self._style("Normal", _SERIF, 10, space_after=Pt(8), line_spacing=1)
        self._style("Lead", _SERIF, 10, space_after=Pt(8), keep_with_next=True)
        self._style("Title", _SANS, 16, alignment=WD_ALIGN_PARAGRAPH.CENTER).bold = True
        self._style("Heading 1", _SANS, 16, space_after=Pt(9), page_break_before=True)
        self._style("Heading 2", _SANS, 12, space_before=Pt(10), space_after=Pt(6))
        self._style("B1", _SERIF, 10, left_indent=Mm(12), first_line_indent=Mm(-7), space_after=Pt(5))
        self._style("B2", _SERIF, 10, left_indent=Mm(25), first_line_indent=Mm(-13), space_after=Pt(3))
        self._style("PL", _MONO, 8, space_after=Pt(0))
        self._style("TAL", _SANS, 9, space_before=Pt(1), space_after=Pt(1))
        self._style("TAH", _SANS, 9, space_before=Pt(1), space_after=Pt(1)).bold = True
        self._style("TF", _SANS, 9, alignment=WD_ALIGN_PARAGRAPH.CENTER)
        self._style(_STYLES["note"], _SANS, 9, keep_with_next=True).italic = True
        centred = {"alignment": WD_ALIGN_PARAGRAPH.CENTER, "keep_with_next": True}
        self._style("Divider", _SANS, 12, space_before=Pt(14), **centred).color.rgb = RGBColor(0, 0, 255)

    def _style(self, name: str, font: str, points: int, **layout: object) -> Any:
        """Returns its font."""
        styles = self.file.styles
        style = styles[name] if name in styles else styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH)
        # The library's own headings have a theme's font and colour, which would win.
        style.element._remove_rPr()
        style.font.name, style.font.size = font, Pt(points)
        for aspect, value in {"line_spacing": 1, **layout}.items():
            setattr(style.paragraph_format, aspect, value)
        return style.font

    def cover(self, lines: list[dict[str, str]]) -> None:
        self.file.add_paragraph("DRAFT CHANGE REQUEST", "Title")
        value_mm = _WIDTH_MM / 2 - _LABEL_MM
        table = self._grid([_LABEL_MM, value_mm] * 2)
        for fields in lines:
            cells = table.add_row().cells
            if len(fields) == 1:
                cells[1].merge(cells[3])
            for place, (label, value) in enumerate(fields.items()):
                self._fill(cells[2 * place], label, "TAH")
                self._fill(cells[2 * place + 1], value, "TAL")
        self.file.add_section()

    def add(self, block: Block) -> None:
        match block:
            case Heading(text, level, mark):
                self._write(self.file.add_paragraph(style=f"Heading {level}"), spans(text), mark)
            case Paragraph(text, mark, style, label):
                pieces = spans(f"* * *  {text}  * * *" if style == "divider" else text)
                self._write(self.file.add_paragraph(style=_STYLES[style]), pieces, mark, label)
            case Listing(text, mark):
                for line in (*text.split("\n"), ""):
                    self._write(self.file.add_paragraph(style="PL"), [(line, False)], mark)
            case Table():
                self._table(block)
            case Chart():
                self._chart(block)
            case _:
                assert_never(block)

    def _write(
        self, paragraph: WordParagraph, pieces: list[tuple[str, bool]], mark: Mark = None, label: str = ""
    ) -> None:
        if label:
            paragraph.add_run(f"{printable(label)}\t")
        for text, is_code in pieces:
            run = paragraph.add_run(printable(text))
            if is_code:
                run.font.name = _MONO
        if mark:
            self._track(paragraph._p, mark)

    def _track(self, paragraph: Any, mark: str) -> None:
        """The paragraph's end is marked too, so that to reject an insertion leaves no empty line."""
        end = OxmlElement("w:rPr")
        end.append(self._revision(mark))
        paragraph.get_or_add_pPr().append(end)
        revision = self._revision(mark)
        revision.extend(paragraph.r_lst)
        paragraph.append(revision)
        if mark == "del":
            for text in list(revision.iter(qn("w:t"))):
                text.tag = qn("w:delText")

    def _revision(self, mark: str) -> Any:
        said = {
            "id": str(next(self._revisions)),
            "author": _AUTHOR,
            "date": f"{self._now:%Y-%m-%dT%H:%M:%SZ}",
        }
        return OxmlElement(f"w:{mark}", {qn(f"w:{name}"): value for name, value in said.items()})

    def _grid(self, widths_mm: list[float]) -> Any:
        table = self.file.add_table(0, len(widths_mm), "Table Grid")
        table.autofit = False
        for column, width in zip(table.columns, widths_mm, strict=True):
            column.width = Mm(width)
        return table

    def _fill(self, cell: _Cell, text: str, style: str) -> None:
        for place, line in enumerate(text.split("\n")):
            paragraph = cell.add_paragraph() if place else cell.paragraphs[0]
            paragraph.style = style
            self._write(paragraph, spans(line))

    def _table(self, table: Table) -> None:
        shares = table.columns.values()
        grid = self._grid([_WIDTH_MM * share / sum(shares) for share in shares])
        for place, texts in enumerate([tuple(table.columns), *table.rows]):
            row = grid.add_row()
            row._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit" if place else "w:tblHeader"))
            for cell, text in zip(row.cells, texts, strict=True):
                self._fill(cell, text, "TAL" if place else "TAH")
        self.file.add_paragraph()

    def _chart(self, chart: Chart) -> None:
        paragraph = self.file.add_paragraph(style="TF")
        paragraph.paragraph_format.keep_with_next = True
        shape = paragraph.add_run().add_picture(BytesIO(picture(chart.trace, chart.start)))
        scale = min(Mm(_WIDTH_MM) / shape.width, Mm(_CHART_HEIGHT_MM) / shape.height)
        shape.width, shape.height = Emu(int(shape.width * scale)), Emu(int(shape.height * scale))
        shape._inline.docPr.set("descr", printable(f"Sequence chart: {chart.trace.title}"))
        self._write(self.file.add_paragraph(style="TF"), spans(chart.caption))
