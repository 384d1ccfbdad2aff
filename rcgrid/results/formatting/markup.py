"""A table as HTML, as Markdown and as plain text."""

import re
import textwrap
from functools import cache
from typing import Any

from rcgrid.results.formatting.sheet import Sheet, at_point, plain_text, with_minus

# A number starts where an unseen copy of its whole part does, and that ends at the decimal point.
STYLE = """\
.rcgrid-table table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
.rcgrid-table caption { text-align: left; font-weight: bold; padding-bottom: .3em; }
.rcgrid-table th, .rcgrid-table td { padding: .15em .6em; vertical-align: top; }
.rcgrid-table td, .rcgrid-table thead th { text-align: center; }
.rcgrid-table td { white-space: nowrap; }
.rcgrid-table tbody th { text-align: left; font-weight: normal; }
.rcgrid-table thead th { border-top: 2px solid; border-bottom: 1px solid; vertical-align: bottom; }
.rcgrid-table tbody:last-child { border-bottom: 2px solid; }
.rcgrid-table tbody + tbody { border-top: 1px solid #999; }
.rcgrid-table .group th { font-style: italic; padding-top: .5em; }
.rcgrid-table .number { display: inline-block; text-align: right; }
.rcgrid-table .number::after { content: attr(data-whole); visibility: hidden; }
.rcgrid-table .number span { display: inline-block; width: 0; text-align: left; }
.rcgrid-table .interval { font-size: .85em; }
.rcgrid-table .notes { font-size: .85em; }
"""
_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;", "*": r"\*", "_": r"\_"}
# The last two classes keep a notebook from reading a label's dollar signs as mathematics.
_TEMPLATE = """\
{% macro number(text, widths) %}
{% set parts = split(text) %}
{% if parts %}<span class="number" data-whole="{{ parts[0] | minus }}" \
style="min-width: {{ widths[0] + 0.5 }}ch; margin-right: {{ widths[1] }}ch">\
<span>{{ text | minus }}</span></span>{% elif text.startswith("[") %}\
<span class="interval">{{ text | minus }}</span>\
{% else %}{{ text | minus }}{% endif %}
{% endmacro %}
<div class="rcgrid-table tex2jax_ignore mathjax_ignore">
{% if style %}<style>{{ style | safe }}</style>{% endif %}
<div class="scroll" tabindex="0" style="overflow-x: auto"><table>
{% if sheet.caption %}<caption><span>{{ sheet.caption | plain }}</span></caption>{% endif %}
<thead><tr><th></th>{% for name in sheet.header %}<th scope="col">{{ name | plain }}</th>\
{% endfor %}</tr></thead>
{% for row in sheet.rows %}
{% if loop.changed(row.group) %}
{% if not loop.first %}</tbody>{% endif %}<tbody>
{% if row.group %}<tr class="group"><th scope="rowgroup" colspan="{{ widths | length + 1 }}">\
<span>{{ row.group | plain }}</span></th></tr>{% endif %}
{% endif %}
<tr><th scope="row">{{ row.label | plain }}</th>{% for cell in row.cells %}<td>\
{{ number(cell.text | plain, widths[loop.index0]) }}\
{% if cell.below %}<br>{{ number(cell.below, widths[loop.index0]) }}{% endif %}\
</td>{% endfor %}</tr>
{% endfor %}
</tbody></table></div>
{% if sheet.notes %}<p class="notes">{{ sheet.notes | join(" ") | plain }}</p>{% endif %}
</div>
"""


@cache
def _template() -> Any:
    import jinja2

    environment = jinja2.Environment(autoescape=True, trim_blocks=True)
    environment.filters |= {"plain": plain_text, "minus": with_minus}
    return environment.from_string(_TEMPLATE, {"split": at_point})


def html(sheet: Sheet, *, styled: bool = True) -> str:
    """A page with several tables takes ``STYLE`` once, and these unstyled."""
    return str(_template().render(sheet=sheet, widths=sheet.widths(), style=STYLE * styled))


def _escaped(label: str) -> str:
    """Entities, which every dialect reads as text, for all that could start markup."""
    signs = r"[&<>|`\\$~^@*#{]|(?<![^\W_])_|_(?![^\W_])|\](?=[(:])|(?<=:)/|(?<=www)\."
    return re.sub(signs, lambda x: _ENTITIES.get(x[0], f"&#{ord(x[0])};"), plain_text(label))


def markdown(sheet: Sheet) -> str:
    from tabulate import tabulate

    rows = []
    for line in sheet.lines():
        bold = "**" * (line.kind == "heading" and bool(line.label))
        rows.append([bold + _escaped(line.label.strip()) + bold, *map(_escaped, line.texts)])
    aligned = ["left", *["right"] * len(sheet.header)]
    header = ["", *map(_escaped, sheet.header)]
    body = tabulate(rows, header, "pipe", disable_numparse=True, colalign=aligned)
    caption = sheet.caption and f"**{_escaped(sheet.caption.strip())}**"
    return "\n\n".join(filter(None, [caption, body, _escaped(" ".join(sheet.notes))])) + "\n"


def text(sheet: Sheet) -> str:
    """For a terminal."""
    lines, widths = list(sheet.lines()), sheet.widths()

    def padded(cell: str, head: int, tail: int) -> str:
        parts = at_point(cell)
        return cell if parts is None else parts[0].rjust(head) + parts[1].ljust(tail)

    header = [plain_text(name) for name in sheet.header]
    cells = [[padded(x, *w) for x, w in zip(line.texts, widths, strict=True)] for line in lines]
    sizes = [max(map(len, column)) for column in zip(header, *cells, strict=True)]
    indent = "  " * any(line.kind == "heading" for line in lines)
    first = max(len(indent + line.label) for line in lines if line.kind != "heading")

    def joined(label: str, texts: list[str]) -> str:
        shown = (x.center(size) for x, size in zip(texts, sizes, strict=True))
        return "  ".join([label.ljust(first), *shown]).rstrip()

    rule = "-" * (first + sum(sizes) + 2 * len(sizes))
    body = [
        line.label if line.kind == "heading" else joined(indent + line.label, own)
        for line, own in zip(lines, cells, strict=True)
    ]
    notes = textwrap.fill(plain_text(" ".join(sheet.notes)), 96)
    caption = [plain_text(sheet.caption)] if sheet.caption else []
    return "\n".join([*caption, joined("", header), rule, *body, rule, notes]).rstrip()
