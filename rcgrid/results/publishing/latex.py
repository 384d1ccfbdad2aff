"""A table as LaTeX, by pandas, with booktabs rules and columns aligned on the decimal point."""

import re
import unicodedata

import pandas as pd

from rcgrid.errors import SpecificationError
from rcgrid.results.publishing.sheet import Line, Sheet, at_point
from rcgrid.results.summary import plain_text

# More lines than this do not fit on a page.
_MOST_LINES = 42
# About the characters across an article's page, and those after which a label wraps.
_PAGE, _LONG_LABEL = 70, 40
# A mark that no escaped text can hold.
_JOINED = r"\JOINED"
_SPECIAL = {
    **{sign: f"\\{sign}" for sign in "&%$#{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # After \\ these would be read as its options.
    "_": r"\_",
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': "''",
}
# What pdfLaTeX cannot take as it is typed, though labels often have it.
_MATHS = {"≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "∞": r"\infty", "√": r"\surd"}
_MATHS |= {"\N{MINUS SIGN}": "-", "\N{GREEK SMALL LETTER FINAL SIGMA}": r"\varsigma"}
_MATHS |= {chr(0x2080 + n): f"{{}}_{n}" for n in range(10)}
_LIKE_LATIN = {"alpha": "A", "beta": "B", "epsilon": "E", "zeta": "Z", "eta": "H", "iota": "I"}
_LIKE_LATIN |= {"kappa": "K", "mu": "M", "nu": "N", "rho": "P", "tau": "T", "chi": "X"}
_DOCUMENT = r"""\documentclass{article}
\usepackage[margin=2cm%s]{geometry}
\usepackage{booktabs,dcolumn,longtable}
\begin{document}
%s\end{document}
"""


def escaped(label: str) -> str:
    """Text that prints as it reads."""
    text = "".join(map(_character, unicodedata.normalize("NFC", plain_text(label).strip())))
    # Brackets and stars need their braces only at the start of a line, and "--" is a ligature.
    text = text[:3] + re.sub(r"\{([][*])\}", r"\1", text[3:])
    return re.sub("-(?=-)", "-{}", text)


def _character(sign: str) -> str:
    greek = re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(sign, ""))
    if greek is None:
        return f"${_MATHS[sign]}$" if sign in _MATHS else _SPECIAL.get(sign, sign)
    name, is_small = greek[2].lower().replace("lamda", "lambda"), greek[1] == "SMALL"
    if name == "omicron" or not "\u0391" <= sign <= "\u03c9":
        return {"omicron": "o" if is_small else "O"}.get(name, sign)
    return f"$\\{name}$" if is_small else _LIKE_LATIN.get(name, f"$\\{name.title()}$")


def _centred(text: str) -> str:
    return rf"\multicolumn{{1}}{{c}}{{{text}}}"


def _cell(text: str) -> str:
    """A column of dcolumn's is in mathematics."""
    if at_point(text) is None:
        shown = re.sub(r"(?<![\w-])-(?=\d|inf\b)", "$-$", escaped(text))
        return text and _centred(re.sub(r"\binf\b", r"$\\infty$", shown))
    text = re.sub(r"e([-+])0*(\d+)", lambda x: rf"\times10^{{{x[1].strip('+')}{x[2]}}}", text)
    return re.sub(r"\*+", r"^{\g<0>}", text.replace(",", "{,}").replace("%", r"\%"))


def _label(line: Line, is_first: bool) -> str:
    if line.kind != "heading":
        return escaped(line.label)
    # A heading takes no width, since it may run on over the empty cells beside it.
    heading = line.label and rf"\makebox[0pt][l]{{\emph{{{escaped(line.label)}}}}}"
    return heading if is_first else rf"\midrule {heading}"


def write(sheet: Sheet, label: str | None, document: bool) -> str:
    if label is not None and not re.fullmatch(r"[\w:./+-]+", label):
        raise SpecificationError(f'label takes letters and digits, as in "tab:1", not {label!r}.')
    lines, notes = list(sheet.lines()), escaped(" ".join(sheet.notes))
    longest = max(len(line.label) for line in lines if line.kind != "heading")
    columns = zip(sheet.header, *(line.texts for line in lines), strict=True)
    width = min(longest, _LONG_LABEL) + sum(max(map(len, each)) + 3 for each in columns)
    is_long = len(lines) + len(notes) // 80 > _MOST_LINES
    source = _tabular(sheet, label, is_long, wraps=longest > _LONG_LABEL)
    small = r"\footnotesize\setlength{\tabcolsep}{3pt}" * (width > _PAGE)
    if notes:
        notes = rf"\par\smallskip\noindent\parbox{{\linewidth}}{{\footnotesize {notes}}}" + "\n"
    if is_long:
        source = f"\\begingroup{small}\n{source}{notes}\\endgroup\n"
    else:
        source = source.replace(r"\centering", rf"\centering{small}", 1)
        source = source.replace(
            r"\begin{tabular}", r"\smallskip\begin{tabular}", bool(sheet.caption)
        )
        source = source.replace(r"\end{table}", notes + r"\end{table}")
    source = f"% Needs \\usepackage{{booktabs,dcolumn{',longtable' * is_long}}}\n{source}"
    return whole(source, is_wide=width > 1.8 * _PAGE) if document else source


def whole(tables: str, *, is_wide: bool = False) -> str:
    """A document that holds them."""
    return _DOCUMENT % (",landscape" * is_wide, tables)


def _tabular(sheet: Sheet, label: str | None, is_long: bool, *, wraps: bool) -> str:
    lines = list(sheet.lines())
    # A page may not break after a heading, or between an estimate and its error.
    ends = [
        _JOINED * (is_long and (line.kind == "heading" or after.kind == "below"))
        for line, after in zip(lines, [*lines[1:], lines[0]], strict=True)
    ]
    cells = [[_cell(text) for text in line.texts] for line in lines]
    frame = pd.DataFrame(
        [[*row[:-1], row[-1] + end] for row, end in zip(cells, ends, strict=True)],
        index=[_label(line, k == 0) for k, line in enumerate(lines)],
        columns=[_centred(escaped(name)) for name in sheet.header],
    )
    first = r">{\raggedright\arraybackslash}p{6cm}" if wraps else "l"
    # A per cent sign is wider than a digit.
    extra = any("%" in text for line in lines for text in line.texts)
    numbers = (f"D{{.}}{{.}}{{{a}.{max(b - 1 + extra, 0)}}}" for a, b in sheet.widths())
    source: str = frame.style.to_latex(
        column_format=first + "".join(numbers),
        hrules=True,
        sparse_index=False,
        environment="longtable" if is_long else "table",
        position=None if is_long else "htbp",
        position_float=None if is_long else "centering",
        caption=sheet.caption and escaped(sheet.caption),
        label=label,
    )
    return source.replace(_JOINED + r" \\", r" \\*")
