import pytest
from matplotlib.layout_engine import ConstrainedLayoutEngine

from mortstat.report import analysis, document
from mortstat.report.sections import backtests, outlook, portfolio


@pytest.fixture(scope="module", autouse=True)
def small_reports():
    """Fewer paths, origins and pixels, and no layout of figures, to keep a report quick."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(analysis, "REPETITIONS", 1000)
        patch.setattr(analysis, "_FROM_BIRTH", 1000)
        patch.setattr(outlook, "_PATHS", 400)
        patch.setattr(portfolio, "_SCENARIOS", 10)
        patch.setattr(backtests, "_ORIGINS", 9)
        patch.setattr(document, "_DPI", 20)
        patch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)
        yield
