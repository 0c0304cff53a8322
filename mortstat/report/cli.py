"""The ``mortstat`` command."""

import argparse
import os
import sys
import textwrap
import unicodedata
from typing import TextIO

from mortstat.base.workers import one_blas_thread
from mortstat.data.grid import extent
from mortstat.report import folder, inputs, story
from mortstat.report.analysis import Analysis
from mortstat.report.arguments import UsageError, parse, with_flags
from mortstat.report.document import PAGE, Section, assemble

# One character each, so that columns stay in line.
_PLAIN = {"–": "-", "−": "-", "×": "*", "Δ": "d", "·": ".", "’": "'"}


def _encodable(char: str, encoding: str) -> str:
    if char != "\n" and not char.isprintable():
        return "?"
    for candidate in (char, _PLAIN.get(char) or unicodedata.normalize("NFKD", char)[0]):
        if candidate.encode(encoding, "ignore"):
            return candidate
    return "?"


def _print(text: str, stream: TextIO) -> None:
    """Print on a console of any encoding, and carry on if the reader of a pipe has left."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    try:
        print("".join(_encodable(char, encoding) for char in text), file=stream, flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _complain(kind: str, message: object) -> None:
    _print(f"mortstat: {kind}: {' '.join(str(message).splitlines())}", sys.stderr)


def _report(arguments: argparse.Namespace) -> None:
    out = arguments.out
    formats = ("png", "pdf") if arguments.pdf else ("png",)
    parts = story.parts(**vars(arguments))
    folder.check(out, story.possible_files(formats, parts))

    sections = {part.title: Section(part.title, formats) for part in parts}
    about_data = sections[story.DATA]
    with about_data.listening():
        given, chosen = inputs.gather(arguments)
    on_reading = [with_flags(each) for each in about_data.warnings]
    about_data.warnings = list(on_reading)
    analysis = Analysis(given, sections[story.COMPARISON])
    if chosen:
        _print(chosen + "\n", sys.stdout)
        about_data.say(chosen)
    _print(analysis.bic_table().as_text(), sys.stdout)
    if analysis.unfitted:
        _print(f"Not fitted (the page says why): {', '.join(analysis.unfitted)}.", sys.stdout)

    written = story.tell(analysis, parts, sections)
    title = ": ".join(filter(None, ["Mortality report", analysis.data.label]))
    subtitle = "Ages {}, years {}".format(*extent(analysis.data.grid))
    files = assemble(title, subtitle, written)
    folder.write(out, files, story.possible_files(("png", "pdf"), story.PARTS))

    for warning in on_reading:
        _complain("warning", warning)
    lines = [textwrap.fill(text, 78) + "\n" for each in written for text in each.headlines]
    lines += [f"{each.title} ({each.absence}): {why}" for each in written for why in each.skipped]
    if count := sum(len(each.warnings) for each in written):
        lines.append(f"Warnings, shown in the page: {count}.")
    _print("\n".join(["", *lines, f"The report is in {out / PAGE}"]), sys.stdout)


def main(argv: list[str] | None = None) -> int:
    """Run the command line, and return the exit status."""
    try:
        arguments = parse(argv)
        with one_blas_thread():
            _report(arguments)
    except ValueError as error:
        _complain("error", error)
        return 2 if isinstance(error, UsageError) else 1
    except OSError as error:
        told = filter(None, [error.filename, error.strerror])
        _complain("error", ": ".join(map(str, told)) or error)
        return 1
    except KeyboardInterrupt:
        _complain("error", "interrupted")
        return 130
    return 0
