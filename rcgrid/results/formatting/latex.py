"""A table as LaTeX, by pandas, with booktabs rules and columns aligned on the decimal point."""

import re
import unicodedata

import pandas as pd

from rcgrid.errors import SpecificationError
from rcgrid.results.formatting.sheet import Line, Sheet, at_point, plain_text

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
    **dict.fromkeys("\u00a0\u2009\u202f", "~"),
}
# What pdfLaTeX cannot take as it is typed, though labels often have it.
_MATHS = {"≤": r"\le", "≥": r"\ge", "≠": r"\ne", "≈": r"\approx", "∞": r"\infty", "√": r"\surd"}
_MATHS |= {"\N{MINUS SIGN}": "-", "\N{GREEK SMALL LETTER FINAL SIGMA}": r"\varsigma"}
_MATHS |= {chr(0x2080 + n): f"{{}}_{n}" for n in range(10)}
_LIKE_LATIN = {"alpha": "A", "beta": "B", "epsilon": "E", "zeta": "Z", "eta": "H", "iota": "I"}
_LIKE_LATIN |= {"kappa": "K", "mu": "M", "nu": "N", "rho": "P", "tau": "T", "chi": "X"}
# LaTeX's default font encoding lacks these, or misdraws them. T1 has them, and needs no package.
_IN_T1 = "«»ÐÞðþĄąďĐđĘęĮįĽľŊŋťŲų\u201a„\u2039\u203a"
_T1 = r"\fontencoding{T1}\selectfont "
_BAR = r"\leavevmode\rlap{\kern%sem\rule[%sex]{%sem}{.04em}}%s"
_TURNED = r"\raisebox{%sex}{\pdfsave\pdfsetmatrix{-%s 0 0 -%s}\llap{e}\pdfrestore\kern%sem}"
# What no encoding has is put together from what there is.
_BUILT = {
    **{sign: _T1 + sign for sign in _IN_T1},
    "ħ": _BAR % (0, 1.2, 0.35, "h"),
    "Ħ": _BAR % (0.03, 1.15, 0.69, "H"),
    "ŧ": _BAR % (0.02, 0.5, 0.3, "t"),
    "Ŧ": _BAR % (0.18, 0.7, 0.36, "T"),
    "ǥ": _BAR % (0, -0.22, 0.55, "g"),
    "Ǥ": _BAR % (0.42, 0.3, 0.36, "G"),
    "ə": _TURNED % (1, 1, 1, 0.45),
    "Ə": _TURNED % (1.55, 1.55, 1.55, 0.7),
    "ʒ": r"\raisebox{-.5ex}{3}",
    "\N{LATIN CAPITAL LETTER EZH}": "3",
    "ĸ": r"\textsc{k}",
    "ŀ": "l·",
    "Ŀ": "L·",
    "ŉ": "'n",
    "\N{LATIN SMALL LETTER LONG S}": "s",
    **dict.fromkeys("\u02b9\u2032", "$'$"),
    **dict.fromkeys("\u02ba\u2033", "$''$"),
    **dict.fromkeys("\u02bb\u201b", "`"),
    "\u02bc": "'",
    "\u201f": "``",
    "\u2e42": _T1 + "„",
}
# By combining mark: the accent on a plain letter, and on one that has an accent already.
_ACCENTS = {
    "\u0300": (r"\`", "grave"),
    "\u0301": (r"\'", "acute"),
    "\u0302": (r"\^", "hat"),
    "\u0303": (r"\~", "tilde"),
    "\u0304": (r"\=", "bar"),
    "\u0306": (r"\u", "breve"),
    "\u0307": (r"\.", "dot"),
    "\u0308": ('\\"', "ddot"),
    "\u030a": (r"\r", "mathring"),
    "\u030c": (r"\v", "check"),
    "\u0323": (r"\d", ""),
    "\u0326": (r"\textcommabelow", ""),
    "\u0327": (r"\c", ""),
    "\u0328": (_T1 + r"\k", ""),
    "\u0331": (r"\b", ""),
}
_DOCUMENT = r"""\documentclass{article}
\usepackage[margin=2cm%s]{geometry}
\usepackage{booktabs,dcolumn,longtable}
\begin{document}
%s\end{document}
"""


def escaped(label: str) -> str:
    """Text that prints as it reads."""
    text = unicodedata.normalize("NFC", plain_text(label).strip())
    text = re.sub(".[\u0300-\u036f]*", _letter, text)
    # Brackets and stars need their braces only at the start of a line, and "--" is a ligature.
    text = text[:3] + re.sub(r"\{([][*])\}", r"\1", text[3:])
    return re.sub("-(?=-)", "-{}", text)


def _letter(found: re.Match[str]) -> str:
    """A character with its accents. XeLaTeX and LuaLaTeX, known by Umathchar, get it as typed."""
    typed = found[0]
    built, (base, *marks) = _BUILT.get(typed), list(unicodedata.normalize("NFD", typed))
    is_latin = unicodedata.name(base, "").startswith("LATIN")
    # pdfLaTeX knows the accented letters up to Latin Extended-A.
    if is_latin and marks and {*marks} <= {*_ACCENTS} and max(typed) > "\u017f":
        built = _BUILT.get(base, base)
        for mark in marks:
            plain, stacked = _ACCENTS[mark]
            is_stacked = stacked and len(built) > 1
            built = rf"$\{stacked}{{\mbox{{{built}}}}}$" if is_stacked else f"{plain}{{{built}}}"
    if built is None:
        return "".join(map(_character, typed))
    return rf"{{\ifdefined\Umathchar {typed}\else {built}\fi}}"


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
