"""The measures that one-year value at risk is set beside."""

import numpy as np

from mortstat.actuarial.annuity import Discounting
from mortstat.risk.cohorts import Futures
from mortstat.risk.liability import Liability
from mortstat.risk.rows import Rows

# Solvency II's standard formula: q falls by 20% for longevity risk, and rises by 15% for mortality.
_LONGEVITY_SHOCK, _MORTALITY_SHOCK = 0.8, 1.15
_LONGEVITY, _MORTALITY = "Solvency II: q 20% lower", "Solvency II: q 15% higher"


def other_measures(
    liability: Liability, discounting: Discounting, futures: Futures, alpha: float, best: float
) -> dict[str, tuple[float, float]]:
    """The run-off quantile on `futures`, and Solvency II's shocks: each with its base."""
    run_off = liability.values(discounting, futures)
    others = {"Run-off quantile": (float(np.quantile(run_off, 1 - alpha)), run_off.mean())}
    lower, higher = (liability.futures.central(x) for x in (_LONGEVITY_SHOCK, _MORTALITY_SHOCK))
    longer_lived = liability.values(discounting, lower)[0]
    covered = liability.lives.take(liability.lives.death_benefit > 0)
    if not len(covered.age):
        return others | {_LONGEVITY: (longer_lived, best)}
    # Each shock applies only to the policies whose value it raises (Delegated Regulation 2015/35,
    # Articles 137(2) and 138(2)). Without death cover, a policy is raised by longevity alone.
    discounts = liability.rows.discounts(discounting)
    shocks = liability.futures.central(), lower, higher
    rows = Rows(covered, liability.timing, lower)
    base, at_lower, at_higher = (rows.values(each, discounts) for each in shocks)
    return others | {
        _LONGEVITY: (longer_lived + np.maximum(base - at_lower, 0).sum(), best),
        _MORTALITY: (best + np.maximum(at_higher - base, 0).sum(), best),
    }
