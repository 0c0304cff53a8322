import numpy as np
import pytest
from numpy.testing import assert_allclose

import mortstat as ms


def test_table(small):
    fits = [
        ms.CBD(small).fit(),
        ms.CBD(small, link="log").fit(),
        ms.M7(small, family="negbin").fit(),
    ]
    frame = ms.compare(fits).frame
    assert list(frame.index) == ["CBD #1", "CBD #2", "M7"]
    assert list(frame["k"]) == [36, 36, 54 + 29 - 3 + 1]
    bic = np.array([fit.bic for fit in fits])
    assert_allclose(frame["delta_bic"], bic - bic.min())
    assert list(frame["rank"]) == list(bic.argsort().argsort() + 1)
    assert frame["bic_weight"].sum() == pytest.approx(1)
    odds = frame["bic_weight"].iloc[0] / frame["bic_weight"].iloc[1]
    assert odds == pytest.approx(np.exp(fits[0].llf - fits[1].llf))
    assert f"{bic[0]:.2f}" in ms.compare(fits).summary().as_latex()


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (lambda d: ms.M6(d, clip=2).fit(), "different cells.*clip=2.*same clip"),
        (lambda d: ms.CBD(d.select(years=(1996, 2012))).fit(), "different cells.*1996"),
        (lambda d: ms.CBD(ms.MortalityData(d.deaths + 1, d.exposures)).fit(), "different data"),
        (lambda d: ms.CBD(d, family="binomial").fit(), "same family"),
        (lambda d: ms.CBD(d, weights=d.rates).fit(), "same weights"),
        (ms.CBD, r"Call \.fit\(\) first"),
    ],
)
def test_what_cannot_be_compared_is_refused(small, other, message):
    with pytest.raises(ValueError, match=message):
        ms.compare({"a": ms.CBD(small).fit(), "b": other(small)})
