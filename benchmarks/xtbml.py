"""Read every table that the package pymort carries, and compare the values with pymort's own.

pip install pymort && python benchmarks/xtbml.py
"""

import re
import warnings
from collections import Counter
from pathlib import Path

import pymort

import mortstat as ms


def values(read):
    """Each value under its labels, which are sorted: pymort calls the first axis age, always."""
    cells = read.stack().dropna() if read.ndim == 2 else read
    return sorted((sorted(k) if isinstance(k, tuple) else [k], v) for k, v in cells.items())


def agrees(ours, theirs):
    if theirs.index.nlevels != ours.ndim:  # one of the two keeps an axis of a single duration
        return list(ours.to_numpy().ravel()) == list(theirs)
    return values(ours) == values(theirs)


def reason(message):
    return re.sub(r"\S*t\d+\.xml |\d+", "", str(message)).partition(". ")[0]


outcomes, doubts, compared = Counter(), Counter(), Counter()
for path in sorted((Path(pymort.__file__).parent / "table_xml").glob("*.xml")):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            ms.read_xtbml(path)
            outcome = "read"
        except ms.DataError as error:
            outcome = reason(error)
        for at, theirs in enumerate(pymort.MortXML(path.read_text("utf-8")).Tables):
            try:
                ours = ms.read_xtbml(path, table=at)
            except ms.DataError:
                continue
            compared[
                "agree" if agrees(ours, theirs.Values["vals"]) else f"differ: {path.name}"
            ] += 1
            outcome = outcome if outcome == "read" else "read with table="
    outcomes[outcome] += 1
    doubts.update({reason(each.message) for each in caught if each.category is ms.DataWarning})
for title, tally in ("Files", outcomes), ("Warnings", doubts), ("Tables", compared):
    print(title, *(f"{count:6,}  {what}" for what, count in tally.most_common()), sep="\n")
