"""The measures that one-year value at risk is set beside."""

import numpy as np

from mortstat.actuarial.annuity import Discounting
from mortstat.risk.cohorts import Futures
from mortstat.risk.liability import Liability

# Solvency II's standard formula: q falls by 20% for longevity risk, and rises by 15% for mortality.
_LONGEVITY_SHOCK, _MORTALITY_SHOCK = 0.8, 1.15


def other_measures(
    liability: Liability, discounting: Discounting, futures: Futures, alpha: float, best: float
) -> dict[str, tuple[float, float]]:
    """The run-off quantile on `futures`, and Solvency II's shocks: each with its base."""
    run_off = liability.values(discounting, futures)
    others = {"Run-off quantile": (float(np.quantile(run_off, 1 - alpha)), run_off.mean())}
    shocks = {"Solvency II: q 20% lower": _LONGEVITY_SHOCK}
    if liability.lives.death_benefit.any():
        shocks["Solvency II: q 15% higher"] = _MORTALITY_SHOCK
    for name, shock in shocks.items():
        others[name] = liability.values(discounting, liability.futures.central(shock))[0], best
    return others
