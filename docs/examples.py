"""Run the code in the manual's pages.

The tests call `run_page` and compare what it returns. After a change that moves the numbers,

    python docs/examples.py [PAGE ...]

rewrites each text block that follows a python block, and the figures that the page saves and shows.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parent
PAGES = [DOCS.parent / "README.md", DOCS.parent / "CONTRIBUTING.md", *sorted(DOCS.glob("*.md"))]

_EXAMPLE = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.M | re.S)


def run_page(page, folder):
    """Run a page's python blocks in `folder`; return each one's match and what it printed."""
    namespace, results = {"__name__": "__example__"}, []
    with contextlib.chdir(folder):
        for example in _EXAMPLE.finditer(page.read_text("utf-8")):
            with contextlib.redirect_stdout(io.StringIO()) as printed:
                exec(compile(example[1], str(page), "exec"), namespace)
            lines = printed.getvalue().rstrip("\n").splitlines()
            results.append((example, "".join(f"{line.rstrip()}\n" for line in lines)))
    plt.close("all")
    return results


def refresh(page):
    text = page.read_text("utf-8")
    with tempfile.TemporaryDirectory() as folder:
        for example, printed in reversed(run_page(page, folder)):
            if example[2] is not None:
                text = text[: example.start(2)] + printed + text[example.end(2) :]
        for figure in Path(folder).glob("*.png"):
            if f"figures/{figure.name}" in text:
                shutil.copy(figure, DOCS / "figures")
    page.write_text(text, "utf-8")


if __name__ == "__main__":
    for each in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(each)
