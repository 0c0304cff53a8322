import pytest

from mortstat.report import analysis, backtests, document, forecasts, outlook, portfolio


@pytest.fixture(scope="module", autouse=True)
def small_reports():
    """Fewer paths, origins and pixels, so that a whole report is quick."""
    with pytest.MonkeyPatch.context() as patch:
        for module in (forecasts, analysis):
            patch.setattr(module, "REPETITIONS", 1000)
        patch.setattr(outlook, "_PATHS", 400)
        patch.setattr(portfolio, "_SCENARIOS", 10)
        patch.setattr(backtests, "_ORIGINS", 9)
        patch.setattr(document, "_DPI", 20)
        yield
