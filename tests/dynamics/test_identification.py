import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.api import VAR

import mortstat as ms
from mortstat.dynamics import fit_process


def test_matrices_match_statsmodels_var(pair):
    found, changes = ms.tiao_box(pair, max_lag=3), np.diff(pair, axis=0)
    fits = [VAR(changes[3 - lag :]).fit(lag) for lag in range(4)]
    assert_allclose(found.spam, [fit.coefs[-1] for fit in fits[1:]])
    ratios = np.array([fit.tvalues[-2:].T for fit in fits[1:]])
    assert ((found.spam_signs == "+") == (ratios > 2)).all()
    assert ((found.spam_signs == "−") == (ratios < -2)).all()
    assert_allclose(found.criteria, [[fit.aic, fit.bic, fit.hqic] for fit in fits])
    assert_allclose(found.sccm, fits[1].model.fit(1).sample_acorr(3)[1:], atol=0.06)


def test_a_lead_shows_in_the_row_of_the_series_that_follows():
    noise = np.random.default_rng(0).standard_normal((302, 2))
    frame = pd.DataFrame({"leads": noise[2:, 0], "follows": 0.5 * noise[2:, 1] - noise[:-2, 0]})
    found = ms.tiao_box(frame, diff=0, max_lag=3)
    assert found.order == 2
    assert found.sccm_signs[1].tolist() == [["·", "·"], ["−", "·"]]
    assert found.sccm[1, 1, 0] == pytest.approx(-1 / np.sqrt(1.25), abs=0.04)


def test_gaps_are_not_closed_up(pair):
    broken = pair.drop(range(1980, 1985))
    shifted = broken.add(100.0 * (broken.index > 1980), axis=0)
    assert_allclose(ms.tiao_box(shifted).m_statistic, ms.tiao_box(broken).m_statistic, rtol=1e-6)
    assert_allclose(ms.tiao_box(pair, outliers=(1980, 1984)).sccm, ms.tiao_box(broken).sccm)
    assert ms.tiao_box(broken).nobs == 53


def test_unit_root_tests_tell_a_walk_from_its_changes():
    tests = ms.tiao_box(np.random.default_rng(4).normal(0.3, 1, 150).cumsum()).unit_roots.loc["y1"]
    assert (tests["adf_pvalue"] < 0.05).tolist() == [False, True]
    assert (tests["kpss_pvalue"] < 0.05).tolist() == [True, False]


def test_names_stay_text_in_tables_and_figures(pair):
    found = ms.tiao_box(pair.rename(columns={"a": "$a_<b>"}))
    assert r"\$a\_" in found.summary().as_latex()
    assert r"$\cdot$" in found.summary().as_latex()
    assert "<b>" not in found.summary().as_html()
    figure = found.plot()
    figure.canvas.draw()
    assert_allclose([bar.get_height() for bar in figure.axes[1].containers[0]], found.sccm[:, 0, 1])
    assert found.plot(ax=figure.axes) is figure


def test_unusable_series_are_refused(pair):
    with pytest.raises(ValueError, match="Lower max_lag to 2"):
        ms.tiao_box(pair.iloc[:12])
    with pytest.raises(ValueError, match="'b' is constant"):
        ms.tiao_box(pair.assign(b=0.1 * pair.index))
    with pytest.raises(ValueError, match="combination"):
        ms.tiao_box(pair.assign(b=2 * pair["a"]))
    with pytest.raises(ValueError, match="diff must be"):
        ms.tiao_box(pair, diff=3)


def test_single_series_tests_match_their_textbook_forms(pair):
    process = fit_process(pair["a"], (1, 1, 1))
    checked, resid = process.diagnose(), process.resid["a"]
    ljung_box = acorr_ljungbox(resid, [10])["lb_stat"].item()
    assert checked.tests.loc["portmanteau", "statistic"] == pytest.approx(ljung_box * 59 / 61)
    assert checked.tests.loc["portmanteau", "df"] == 8
    assert checked.tests.loc["normality", "pvalue"] == pytest.approx(
        stats.jarque_bera(resid).pvalue
    )
    assert_allclose(checked.roots["real"], [process.ar.item(), -process.ma.item()])
    assert_allclose(checked.squared_resid.sccm, ms.tiao_box(resid**2, diff=0).sccm)


def test_joint_tests_match_statsmodels_var(pair):
    tests = fit_process(pair, (2, 1, 0), method="ols").diagnose().tests
    var = VAR(np.diff(pair, axis=0)).fit(2)
    expected = var.test_whiteness(10, adjusted=True).pvalue, var.test_normality().pvalue
    assert_allclose(tests.loc[["portmanteau", "normality"], "pvalue"], expected)


def test_diagnostics_tell_a_wrong_order_from_the_right_one(gappy):
    wrong, right = (fit_process(gappy, order).diagnose() for order in [(0, 1, 0), (1, 1, 1)])
    assert (
        wrong.tests.loc["portmanteau", "pvalue"] < 0.05 < right.tests.loc["portmanteau", "pvalue"]
    )
    assert "Inverse roots" in str(right.summary())
    assert "Inverse roots" not in str(wrong.summary())
