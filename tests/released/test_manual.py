"""The examples of the released manuals still run, and print what they did.

MORTSTAT_MANUAL names a folder that holds each release's README.md, CONTRIBUTING.md and docs/.
"""

import os
import runpy
from pathlib import Path

import pytest

RELEASE = Path(os.environ.get("MORTSTAT_MANUAL", "absent"))
checks = runpy.run_path(str(Path(__file__).parents[1] / "test_docs.py"))
# These must run, but print a corrected result: the frame keeps its open age group, the
# ensemble's oldest ages have a believable spread, a backtest gives no p-value on two degrees of
# freedom, a book follows its reference above its own ages, a remedy has sane far tails, and the
# ensemble's pace reverts.
CORRECTED = [
    "scheme.to_frame()",
    "ens.annuity_quantiles(age=65, rng=0)",
    "forecaster.life_expectancy_quantiles(65, rng=0)",
    "ms.backtest(models, data",
    "book.bootstrap(200, rng=0)",
    "padded.annuity(60)",
    "findings[-1].split",
    'ms.ensemble({"male": data',
]
# The rest of a story rests on the ensemble that this makes.
FROM_HERE_ON = "forecaster = ms.ensemble(both)"
# These print seeded results of a backtest or a bootstrap, whose deaths are now drawn another way.
REDRAWN = ["result.diebold_mariano(", "boot.bse / res.bse", "for each in (res, boot)"]
# This summary now adds that its tail rests on few scenarios, and this check has a nearer remedy.
ANNOTATED = ["ms.one_year_var(", "check = ms.M6(data).fit().check_forecast()"]
PAGES = [page for page in sorted(RELEASE.rglob("*.md")) if "```python" in page.read_text("utf-8")]


# Today's code warns of forecasts that the release gave in silence.
@pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.EstimationWarning")
@pytest.mark.skipif("MORTSTAT_MANUAL" not in os.environ, reason="MORTSTAT_MANUAL is not set")
@pytest.mark.parametrize(
    "page", PAGES or [RELEASE / "README.md"], ids=lambda page: str(page.relative_to(RELEASE))
)
def test_released_examples(page, tmp_path):
    moved = False
    for example, printed in checks["examples"]["run_page"](page, tmp_path):
        moved |= FROM_HERE_ON in example[1]
        if not moved and not any(call in example[1] for call in CORRECTED + REDRAWN + ANNOTATED):
            checks["check"](example[2], printed)
