"""Wording and escaping: users' text stays text in every output format."""

import re
import unicodedata
from collections.abc import Iterable

# Unicode's names for them are LaTeX's, but for its spelling of lambda.
_GREEK = {char: unicodedata.name(char).split()[-1].lower() for char in "αβγδεθκμρσφχ"}
_GREEK |= {"λ": "lambda", "Δ": "Delta", "Σ": "Sigma"}
_LATEX = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: f"$\\{name}$" for char, name in _GREEK.items()},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "−": "$-$",
    "·": r"$\cdot$",
    "×": r"$\times$",
    "⊥": r"$\perp$",
    "±": r"$\pm$",
    "≤": r"$\leq$",
    "≥": r"$\geq$",
    "²": "$^2$",
    "–": "--",
    "\n": " ",
    "\r": " ",
}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?%?")


def latex(text: str) -> str:
    """Escape `text` for a LaTeX paragraph or table cell."""
    escaped = "".join(_LATEX.get(char, char) for char in unicodedata.normalize("NFC", text))
    if text.startswith("-") and _NUMBER.fullmatch(text):
        return "$-$" + escaped[1:]
    # After a row's \\ or a rule, a leading [ or * would be read as an argument.
    return "{}" + escaped if text.lstrip().startswith(("[", "*")) else escaped


def spreadsheet(text: str) -> str:
    """Stop a spreadsheet from running `text` as a formula."""
    is_formula = text.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(text)
    return "'" + text if is_formula else text


def csv_lines(rows: Iterable[Iterable[str]], separator: str = ",") -> str:
    """Write rows as CSV, quoted where needed and with no cell that would run as a formula."""

    def field(cell: str) -> str:
        cell = spreadsheet(cell)
        needs_quotes = any(mark in cell for mark in (separator, '"', "\n", "\r"))
        return '"' + cell.replace('"', '""') + '"' if needs_quotes else cell

    return "".join((separator.join(map(field, row)) or '""') + "\n" for row in rows)


def figure_text(text: object) -> str:
    """Stop matplotlib from reading `text` as mathematics or as a hidden legend entry."""
    escaped = str(text).replace("$", r"\$")
    return " " + escaped if escaped.startswith("_") else escaped


def spans(values: Iterable[int], step: int = 1) -> str:
    """Write sorted integers as runs: ``1914–1918, 1940``."""
    runs: list[list[int]] = []
    for value in values:
        if runs and value == runs[-1][1] + step:
            runs[-1][1] = value
        else:
            runs.append([value, value])
    return ", ".join(f"{low}" if low == high else f"{low}–{high}" for low, high in runs)
