"""The likelihood-ratio test of nested fits."""

from dataclasses import replace

import numpy as np

from mortstat.base.workers import one_blas_thread
from mortstat.estimation.likelihoods import Poisson
from mortstat.estimation.objective import TermsObjective
from mortstat.estimation.search import Search
from mortstat.estimation.solver import maximise
from mortstat.fitting import derivatives
from mortstat.fitting.fit import Fit
from mortstat.fitting.smoothness import NO_RATIO_TEST

_NESTED = 1e-3  # half a deviance


def _is_nested(larger: Fit, smaller: Fit) -> bool:
    """Whether the larger model can reproduce the smaller one's fitted rates."""
    problem, data = larger.problem, larger.problem.data
    rates = smaller.problem.frame(derivatives.rates(smaller.problem, smaller.outcome.params))
    rates = rates.reindex(index=data.ages, columns=data.years).to_numpy()
    exposures = problem.likelihood.exposures * np.isfinite(rates)
    exact = Poisson(exposures * np.nan_to_num(rates), exposures, None, problem.likelihood.link)
    with one_blas_thread():
        if problem.declaration.trend:
            objective = replace(problem.objective, likelihood=exact)
            return maximise(objective, larger.theta, 50).loss < _NESTED
        climbs = Search(TermsObjective(exact, problem.predictor), 50).candidates(problem.predictor)
    return min(each.loss for each in climbs) < _NESTED


def likelihood_ratio_test(larger: Fit, smaller: Fit, gain: float) -> tuple[float, float, int]:
    """Test fits of the same cells, whose log-likelihoods are `gain` apart.

    Any overdispersion is the larger model's estimate, which holds under both hypotheses.
    """
    from scipy.stats import chi2

    big, small = larger.name, smaller.name
    for fit in (larger, smaller):
        if any(fit.problem.declaration.smoothing.values()):
            raise ValueError(NO_RATIO_TEST.format(fit.name))
        if not fit.at_maximum:
            raise ValueError(f"The test needs maximum-likelihood fits, and {fit.name} is not.")
    df = round(larger.outcome.k - smaller.outcome.k)
    if df <= 0:
        raise ValueError(
            f"The restricted fit must have fewer parameters: {small} has {smaller.outcome.k} and "
            f"{big} has {larger.outcome.k}. Call the test on the larger model."
        )
    dispersions = larger.problem.has_dispersion - smaller.problem.has_dispersion
    if dispersions < 0 or not _is_nested(larger, smaller):
        raise ValueError(
            f"{small} is not nested in {big} (with these links and families), so the χ² test "
            "does not apply. Rank them by BIC with compare."
        )
    statistic = max(2 * gain / larger.scale, 0.0)
    pvalue = chi2.sf(statistic, df)
    if dispersions:
        pvalue = (pvalue + (chi2.sf(statistic, df - 1) if df > 1 else statistic < 1e-6)) / 2
    return statistic, float(pvalue), df
