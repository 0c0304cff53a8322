"""The figures for Bayesian fits: against NUTS, on held-out years, and on a thinned population.

    MORTSTAT_DATA=... taskset -c 0 python benchmarks/bayes.py [nuts] [backtest] [thinned]

"nuts" needs numpyro. Its model is written here from the manual's statement of the priors. It starts
from our draws and takes their covariance as its metric, which makes it quicker and cannot change
what it converges to. Times are CPU seconds on one core.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import mortstat as ms

COUNTRIES = ("AUS", "CAN", "ESP", "GBR_NP", "SWE", "USA")
WARMUP, DRAWS = 200, 3000


def read(country, sex):
    return ms.read_hmd(Path(os.environ["MORTSTAT_DATA"], "hmd", country), sex=sex)


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def exact_model(data, m7, small):
    """Return minus the log posterior, the parameters at a point, and the points of some draws."""
    import jax.numpy as jnp
    from jax.scipy.linalg import solve_triangular
    from jax.scipy.special import gammaln

    deaths, exposures = data.deaths.to_numpy(), data.central_exposures.to_numpy()
    (ages, years), k = deaths.shape, 3 if m7 else 1
    x = np.arange(ages) - (ages - 1) / 2
    loadings = np.array([np.ones(ages), x, x**2 - np.mean(x**2)])
    sizes = np.sqrt(np.mean(loadings**2, axis=1))[:k]
    births = np.arange(years) - np.arange(ages)[:, None] + ages - 1
    shares = (deaths.sum(axis=1) + 1) / (deaths.sum() + ages)
    widths = {"alpha": ages, "steps": (years - 1) * k, "drift": k, "log_sigma": k, "log_noise": 1}
    widths |= {"gamma": ages + years - 1, "corr": 3, "ar": 2} if m7 else {"beta": ages - 1}
    # Steps that the data hardly see are sampled in units of their σ.
    power = np.array([0, 0.5, 1] if small else [0, 0, 0.5])[:k]

    def unpack(point):
        p = dict(zip(widths, jnp.split(point, np.cumsum([*widths.values()])[:-1]), strict=True))
        root, sigma = jnp.eye(k), jnp.exp(p["log_sigma"])
        if m7:
            root = root.at[np.tril_indices(3, -1)].set(jnp.sinh(p["corr"]))
        else:
            rest = (1 - shares[1:] @ p["beta"]) / shares[0]
            p["beta"] = jnp.append(rest, p["beta"])
        p["root"] = root * (sigma / jnp.linalg.norm(root, axis=1))[:, None]
        steps = p["steps"].reshape(-1, k)
        p["steps"] = steps.mean(axis=0) + (steps - steps.mean(axis=0)) * sigma**power
        kappa = jnp.vstack([jnp.zeros(k), p["steps"].cumsum(axis=0)])
        p["kappa"] = ((kappa - kappa.mean(axis=0)) / sizes).T
        return p

    def squares(values, mean=0.0, spread=1.0):
        return jnp.sum(((values - mean) / spread) ** 2) / 2

    def potential(point):
        p = unpack(point)
        if m7:
            gamma, rho, sigma = p["gamma"], jnp.tanh(p["ar"][0]), jnp.exp(p["ar"][1])
            eta = p["alpha"][:, None] + loadings.T @ p["kappa"] + gamma[births]
            mean = exposures * jnp.log1p(jnp.exp(eta))
            shocks = jnp.append(gamma[0] * jnp.sqrt(1 - rho**2), gamma[1:] - rho * gamma[:-1])
            loss = squares(shocks / sigma) + len(gamma) * jnp.log(sigma) - jnp.log(1 - rho**2) / 2
            loss += squares(p["ar"][0], 1) + squares(p["ar"][1], np.log(0.01), 1.5)
            loss += squares(p["corr"])
        else:
            mean = exposures * jnp.exp(p["alpha"][:, None] + p["beta"][:, None] * p["kappa"])
            loss = squares(p["beta"], 1)
        loss += squares(p["alpha"].mean(), 0, 10) + squares(jnp.diff(p["alpha"]))
        shocks = p["steps"] - p["drift"]
        loss += squares(solve_triangular(p["root"], shocks.T, lower=True)) + squares(p["drift"])
        loss += (years - 1) * jnp.log(p["root"].diagonal()).sum() - (years - 2) * power @ p[
            "log_sigma"
        ]
        loss += squares(jnp.append(p["log_sigma"], p["log_noise"]), np.log(0.01), 1.5)
        size = jnp.exp(-2 * p["log_noise"][0])
        ways = gammaln(deaths + size) - gammaln(size) - deaths * jnp.log(size / mean)
        return loss - jnp.sum(ways - (deaths + size) * jnp.log1p(mean / size))

    def params(point):
        p = unpack(point)
        cov = p["root"] @ p["root"].T
        sigma, scale = jnp.sqrt(cov.diagonal()), 1 if m7 else p["beta"].sum()
        walk = [p["drift"] * scale / sizes, sigma * scale / sizes]
        if m7:
            corr = (cov / jnp.outer(sigma, sigma))[np.triu_indices(3, 1)]
            ar = jnp.tanh(p["ar"][:1]), jnp.exp(p["ar"][1:])
            parts = [p["kappa"].ravel(), p["gamma"], *walk, corr, *ar]
        else:
            parts = [p["beta"] / scale, p["kappa"][0] * scale, *walk]
        return jnp.concatenate([p["alpha"], *parts, jnp.exp(2 * p["log_noise"])])

    def points(draws):
        def term(name):
            return draws.filter(regex=f"^{name}").to_numpy()

        scale = np.ones((len(draws), 1)) if m7 else term("beta") @ shares[:, None]
        sigma = term(r"sigma\[kappa") * sizes * scale
        steps = np.diff(term("kappa").reshape(-1, k, years)) * (sizes * scale)[:, :, None]
        middle = steps.mean(axis=2, keepdims=True)
        steps = middle + (steps - middle) / (sigma**power)[:, :, None]
        parts = [term("alpha"), steps.swapaxes(1, 2).reshape(len(draws), -1)]
        parts += [term("drift") * sizes * scale, np.log(sigma), np.log(term("dispersion")) / 2]
        if not m7:
            return np.hstack([*parts, (term("beta") / scale)[:, 1:]])
        corr, (i, j) = np.tile(np.eye(3), (len(draws), 1, 1)), np.tril_indices(3, -1)
        corr[:, i, j] = corr[:, j, i] = term("corr")
        root = np.linalg.cholesky(corr)
        parts += [term("gamma"), np.arcsinh(root[:, i, j] / root[:, i, i])]
        return np.hstack([*parts, np.arctanh(term("rho")), np.log(term(r"sigma\[gamma"))])

    return potential, params, points


def sampled(potential, params, start):
    import jax
    from numpyro.infer import MCMC, NUTS

    centre, root = start.mean(axis=0), np.linalg.cholesky(np.cov(start.T))
    kernel = NUTS(
        potential_fn=lambda z: potential(centre + root @ z),
        adapt_mass_matrix=False,
        target_accept_prob=0.85,
        max_tree_depth=6,
    )
    chain = MCMC(kernel, num_warmup=WARMUP, num_samples=DRAWS, progress_bar=False)
    chain.run(jax.random.PRNGKey(0), init_params=np.linalg.solve(root, start[0] - centre))
    found = jax.vmap(params)(centre + chain.get_samples() @ root.T)
    return np.asarray(found), int(chain.get_extra_fields()["diverging"].sum())


def nuts():
    import numpyro
    from numpyro.diagnostics import effective_sample_size

    numpyro.enable_x64()
    for country in ("USA", "EST"):
        data = read(country, "male").select(ages=(60, 99), years=(1970, 2009))
        for model in (ms.LeeCarter(data), ms.M7(data, static=True)):
            post, ours = timed(model.fit_bayes)
            potential, params, points = exact_model(
                data, len(post.period_index.T) > 1, country == "EST"
            )
            start = points(post.draws(8000, rng=0))
            (chain, diverged), theirs = timed(lambda: sampled(potential, params, start))  # noqa: B023
            table = pd.DataFrame(
                {
                    "mean gap / sd": (post.params - chain.mean(axis=0)).abs() / chain.std(axis=0),
                    "sd ratio": post.bse / chain.std(axis=0),
                    "ess": effective_sample_size(chain[None]),
                }
            )
            groups = table.groupby(table.index.str.replace(r"\[\d+\]", "", regex=True), sort=False)
            print(
                f"\n{country} {model.name}: {ours:.2f} s, NUTS {theirs:.0f} s, {diverged} diverged"
            )
            print(
                groups.agg(
                    {"mean gap / sd": "max", "sd ratio": ["min", "max"], "ess": "min"}
                ).round(2),
                flush=True,
            )


def backtest():
    """Ages 60–99 on 40 years; ages 60–89 are scored for 20 years, or to 2019."""
    fits = {
        "Lee-Carter, two steps": lambda d: ms.LeeCarter(d).fit(),
        "Lee-Carter, Bayesian": lambda d: ms.LeeCarter(d).fit_bayes(),
        "M7 static, two steps": lambda d: ms.M7(d, static=True).fit(),
        "M7 static, Bayesian": lambda d: ms.M7(d, static=True).fit_bayes(),
    }
    rows = []
    for country in COUNTRIES:
        for sex in ("male", "female"):
            data = read(country, sex).select(ages=(60, 99), years=(None, 2019))
            for origin in (1985, 1995, 2005):
                past = data.select(years=(max(origin - 39, data.years[0]), origin))
                later = np.log(data.rates.loc[:89, origin + 1 : origin + 20]).to_numpy()
                for name, fit in fits.items():
                    res, seconds = timed(lambda: fit(past))  # noqa: B023
                    errors = np.log(res.forecast(later.shape[1]).loc[:89]).to_numpy() - later
                    paths = res.simulate_paths(later.shape[1], 1000, rng=0, observed=True)
                    low, high = np.quantile(paths.rates()[:, :30], [0.025, 0.975], axis=0)
                    inside = np.mean((low <= np.exp(later)) & (np.exp(later) <= high))
                    rows.append((name, np.mean(errors**2), inside, seconds, res.converged))
    frame = pd.DataFrame(rows, columns=["fit", "mse", "inside 95%", "seconds", "converged"])
    table = frame.assign(mean_rmse=np.sqrt(frame["mse"])).groupby("fit", sort=False).mean()
    table["pooled_rmse"] = np.sqrt(table.pop("mse"))
    print(table.assign(slowest=frame.groupby("fit")["seconds"].max()).round(3).to_string())


def thinned():
    """The standard deviation of κ's steps, over 20 samples of each share of the population."""
    data = read("GBR_NP", "male").select(ages=(60, 89), years=(1970, 2009))
    rng, rows = np.random.default_rng(0), []
    for share in (1, *[0.01] * 20, *[0.002] * 20):
        deaths = rng.binomial(data.deaths.round().astype(int), share)
        part = ms.MortalityData(deaths + 0 * data.deaths, share * data.exposures)
        for model in (ms.LeeCarter(part), ms.CBD(part)):
            two, post = model.fit().fit_dynamics().period.sigma.iloc[0, 0], model.fit_bayes()
            rows.append((model.name, share, np.sqrt(two), *post.conf_int().loc["sigma[kappa1]"]))
            rows[-1] += (post.params["sigma[kappa1]"], post.converged)
    frame = pd.DataFrame(
        rows, columns=["model", "share", "two steps", "lower", "upper", "Bayesian", "converged"]
    )
    whole = frame.groupby("model")["Bayesian"].transform("first")
    frame["holds the whole's"] = whole.between(frame["lower"], frame["upper"])
    print(frame.groupby(["model", "share"]).mean().round(4).to_string())


if __name__ == "__main__":
    warnings.simplefilter("ignore", ms.ForecastWarning)
    for part in sys.argv[1:] or ("nuts", "backtest", "thinned"):
        {"nuts": nuts, "backtest": backtest, "thinned": thinned}[part]()
