import numpy as np
import pandas as pd
import pytest

import mortstat as ms


@pytest.fixture(scope="session")
def pair():
    """Two VARIMA(1,1,1) series, 1951-2010, on scales as unlike as the CBD indexes'."""
    rng = np.random.default_rng(3)
    shocks = rng.standard_normal((110, 2)) @ np.array([[1, 0.5], [0, 0.8]])
    ar, ma = np.array([[0.5, 0.2], [-0.2, 0.3]]), np.array([[0.4, 0], [0.1, 0.3]])
    changes = np.zeros_like(shocks)
    for t in range(1, 110):
        changes[t] = ar @ changes[t - 1] + shocks[t] + ma @ shocks[t - 1]
    levels = (changes[50:] + np.array([-0.8, 0.2])).cumsum(axis=0) * [0.02, 0.001] + [-3, 0.1]
    return pd.DataFrame(levels, range(1951, 2011), ["a", "b"])


@pytest.fixture(scope="session")
def gappy(pair):
    """The same with leading, interior and trailing gaps, one of them just before the last value."""
    frame = pair.copy()
    frame.loc[[1951, 1953, 1970, 1971, 1972, 2007, 2009, 2010]] = np.nan
    return frame.drop(1971)


@pytest.fixture(scope="session")
def covariate():
    values = np.random.default_rng(5).standard_normal(80).cumsum()
    return pd.Series(1000 * values + 5e4, range(1951, 2031), name="gdp")


@pytest.fixture(scope="session")
def cbd_indexes(hmd):
    def load(population):
        data = hmd(population, "male", ages=(40, 90), years=(1950, 2009))
        return ms.CBD(data).fit().period_index

    return load


@pytest.fixture(scope="session")
def brute_force():
    """Condition one big Gaussian vector: (llf, filled, forecast mean, forecast covariance)."""

    def solve(process, frame, steps):
        frame = pd.DataFrame(frame).reindex(range(frame.index[0], frame.index[-1] + steps + 1))
        (n, k), d, burn = frame.shape, process.order[1], 400
        ar, ma, sigma, psi = process.ar, process.ma, process.sigma.to_numpy(), [np.eye(k)]
        for lag in range(1, n + burn):
            term = ma[lag - 1] if lag <= len(ma) else 0 * psi[0]
            psi.append(term + sum(a @ psi[lag - i] for i, a in enumerate(ar[:lag], 1)))
        psi = np.array(psi)
        first = psi[:burn] @ sigma
        gamma = np.array([np.tensordot(psi[h : h + burn], first, [(0, 2)] * 2) for h in range(n)])
        lags = np.subtract.outer(range(n), range(n))
        blocks = gamma[abs(lags)]
        blocks[lags < 0] = blocks[lags < 0].swapaxes(1, 2)
        cov = blocks.swapaxes(1, 2).reshape(n * k, n * k)
        summing = np.kron(np.linalg.matrix_power(np.tri(n), d), np.eye(k))
        mean = summing @ np.tile(process.drift if d else process.mean, n)
        cov = summing @ cov @ summing.T

        # Contrasts remove the unknown start: the polynomial through the first d values.
        y, rows = frame.to_numpy().ravel(), np.flatnonzero(frame.notna().all(axis=1))
        powers = np.vander(np.arange(n), d)
        through = np.zeros((n, n))
        through[:, rows[:d]] = powers @ np.linalg.inv(powers[rows[:d]])
        anchor = np.kron(through, np.eye(k))
        contrast = np.eye(n * k) - anchor
        mean, cov = contrast @ mean + anchor @ np.nan_to_num(y), contrast @ cov @ contrast.T
        seen = (rows[d:, None] * k + np.arange(k)).ravel()
        known = cov[np.ix_(seen, seen)]
        errors = np.linalg.solve(np.linalg.cholesky(known), (y - mean)[seen])
        llf = -(errors @ errors + np.linalg.slogdet(2 * np.pi * known)[1]) / 2
        gain = np.linalg.solve(known, cov[seen]).T
        mean = (mean + gain @ (y - mean)[seen]).reshape(n, k)
        cov = (cov - gain @ cov[seen]).reshape(n, k, n, k)
        return llf, mean[:-steps], mean[-steps:], cov[-steps:, :, -steps:]

    return solve
