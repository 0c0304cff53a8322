"""A report's sections, and the files that they become."""

from __future__ import annotations

import base64
import io
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from html import escape
from importlib import resources
from typing import TYPE_CHECKING

import mortstat
from mortstat.base.errors import recorded_warnings
from mortstat.base.tables import Summary
from mortstat.forecast.bands.limits import BandMethod
from mortstat.report.wording import for_readers

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

PAGE = "report.html"
# Adjusted intervals rest on ranks, so they suit a log axis, where a Chebyshev band is lopsided.
BAND: BandMethod = "adjusted"
_DPI = 160
_CSS_PIXELS_AN_INCH = 100
# A figure of more CSS pixels than this cannot be read once it is shrunk to fit a phone.
_WIDE = 800
# Without these the files would carry the time and matplotlib's version.
_METADATA = {"png": {"Software": None}, "pdf": {"CreationDate": None}}


def file_names(tables: Sequence[str], figures: Sequence[str], formats: Sequence[str]) -> list[str]:
    """Return where tables and figures of those names are saved."""
    return [f"tables/{name}.{kind}" for name in tables for kind in ("tex", "csv")] + [
        f"figures/{name}.{kind}" for name in figures for kind in formats
    ]


@dataclass
class Section:
    """HTML and files in the making. `skipped` says why any of the section is absent."""

    title: str
    formats: Sequence[str] = ("png",)
    html: list[str] = field(default_factory=list)
    files: dict[str, bytes] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    headlines: list[str] = field(default_factory=list)
    skipped: list[str] = field(default_factory=list)

    def say(self, sentences: str) -> None:
        """Add a paragraph of plain text."""
        flagged = re.sub(r"(?<= )--[a-z]+", r"<code>\g<0></code>", escape(sentences))
        self.html.append(f"<p>{flagged}</p>")

    def headline(self, sentences: str) -> None:
        """Add a paragraph that stands out, and that the console shows too."""
        self.headlines.append(sentences)
        self.html.append(f'<p class="headline">{escape(sentences)}</p>')

    def table(self, name: str, summary: Summary) -> None:
        """Add a summary, which is also saved as LaTeX and CSV."""
        tex, csv = file_names([name], [], [])
        summary.notes[:] = map(for_readers, summary.notes)
        self.files[tex] = summary.as_latex().encode()
        # Excel needs the byte-order mark to read a CSV file as UTF-8.
        self.files[csv] = summary.as_csv().encode("utf-8-sig")
        self.html.append(
            f'<div class="summary" tabindex="0">{summary.as_html()}</div>'
            f'<p class="files">{tex}, {csv}</p>'
        )

    def frames(self, frames: Mapping[str, pd.DataFrame]) -> None:
        """Save frames of numbers as CSV files of these names, which the page only lists."""
        for name, frame in frames.items():
            self.files[name] = frame.to_csv(float_format="%.6g", lineterminator="\n").encode()
        self.html.append(f'<p class="files">{", ".join(frames)}</p>')

    def figure(self, name: str, figure: Figure, description: str) -> None:
        """Add a figure, which is also saved in each format."""
        # Settling the layout once spares savefig a second drawing.
        if engine := figure.get_layout_engine():
            engine.execute(figure)
            figure.set_layout_engine(None)
        paths = dict(zip(self.formats, file_names([], [name], self.formats), strict=True))
        for kind, path in paths.items():
            buffer = io.BytesIO()
            figure.savefig(buffer, format=kind, dpi=_DPI, metadata=_METADATA[kind])
            self.files[path] = buffer.getvalue()
        width, height = (round(_CSS_PIXELS_AN_INCH * each) for each in figure.get_size_inches())
        wide = ' class="wide"' if width > _WIDE else ""
        picture = base64.b64encode(self.files[paths["png"]]).decode()
        self.html.append(
            f'<figure><img{wide} alt="{escape(description)}" width="{width}" height="{height}" '
            f'src="data:image/png;base64,{picture}"></figure>'
            f'<p class="files">{", ".join(paths.values())}</p>'
        )

    @contextmanager
    def listening(self, prefix: str = "") -> Iterator[None]:
        """Keep the warnings of a block for the page, each once."""
        # These are for programmers, and say nothing about the data.
        technical = DeprecationWarning, PendingDeprecationWarning, ResourceWarning
        with recorded_warnings() as caught:
            try:
                yield
            finally:
                for kind, text in caught:
                    warning = prefix + for_readers(text)
                    if not issubclass(kind, technical) and warning not in self.warnings:
                        self.warnings.append(warning)

    def skip(self, reason: str) -> None:
        if reason not in self.skipped:
            self.skipped.append(reason)

    @property
    def absence(self) -> str:
        """How much of the section is skipped, in words."""
        return ("in part not shown" if self.html else "not shown") if self.skipped else ""


def _page(title: str, subtitle: str, sections: Sequence[Section]) -> str:
    style = resources.files("mortstat.report").joinpath("page.css").read_text(encoding="utf-8")
    contents, lines = "", []
    for number, each in enumerate(sections, start=1):
        notices = [("Warning", warning) for warning in each.warnings]
        notices += [("Not shown", reason) for reason in each.skipped]
        mark = f" ({each.absence or 'see warnings'})" if notices else ""
        contents += f'<li><a href="#s{number}">{escape(each.title)}</a>{mark}</li>'
        lines += [f'<section id="s{number}"><h2>{number}. {escape(each.title)}</h2>', *each.html]
        lines += [f'<p class="notice"><b>{kind}:</b> {escape(text)}</p>' for kind, text in notices]
        lines.append("</section>")
    body = "\n".join(lines)
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<style>
{style}</style>
</head>
<body>
<header><h1>{escape(title)}</h1><p>{escape(subtitle)}</p></header>
<nav><ol>{contents}</ol></nav>
<main>
{body}
</main>
<footer>Made with mortstat {mortstat.__version__}.</footer>
</body>
</html>
"""


def assemble(title: str, subtitle: str, sections: Sequence[Section]) -> dict[str, bytes]:
    """Return every file of the report by name, the page last."""
    files = {name: content for each in sections for name, content in each.files.items()}
    # A warning may quote a file's name that is not valid text.
    return files | {PAGE: _page(title, subtitle, sections).encode(errors="replace")}
