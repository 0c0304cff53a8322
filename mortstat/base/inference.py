"""Standard errors, intervals and tests, for anything with estimates and their covariance."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import GenericLikelihoodModel, LikelihoodModelResults
from statsmodels.stats.contrast import ContrastResults

from mortstat.base import checks
from mortstat.base.docstrings import described
from mortstat.base.tables import Table, frame_table

Hypotheses: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]

CONTRASTS = """
r_matrix : array_like, optional
    Combinations × parameters: the linear combinations to take.
column : int or array_like, optional
    The positions of the parameters to keep.
scale : float, optional
    The overdispersion, in place of the fit's `scale`.
cov_p : array_like, optional
    A covariance of the parameters, in place of the fit's.
other : array_like, optional
    A second matrix like `r_matrix`, for the covariances between the two.
use_t : bool, optional
    Use Student's t in place of the normal distribution. By default, as in the fit.
invcov : array_like, optional
    The inverse covariance of the tested combinations, in place of the computed one.
use_f : bool, optional
    Use the F distribution in place of χ². By default, if the fit has `use_t`.
df_constraints : int, optional
    The degrees of freedom. By default, the rank of the combinations' covariance.
scalar : bool
    Give the statistic as a number, not as an array.
"""


class _Contrasts(LikelihoodModelResults):
    """Results on plain arrays, which statsmodels' tests need."""

    fixed_is_error = False
    # A covariance with nothing masked, and a form that is positive where it cannot be trusted.
    partial: tuple[np.ndarray, np.ndarray] | None = None

    def cov_params(self, r_matrix: Any = None, **keywords: Any) -> Any:
        blind = np.zeros((1, 1))
        if self.partial and r_matrix is not None and keywords.get("cov_p") is None:
            keywords["cov_p"], blind = self.partial[0], r_matrix @ self.partial[1] @ r_matrix.T
        cov = super().cov_params(r_matrix=r_matrix, **keywords)
        if r_matrix is None:
            return cov
        # What the constraints fix has no variance but rounding error, and would show p = 0.
        spread = np.abs(r_matrix) @ np.sqrt(np.diag(super().cov_params(**keywords)))
        fixed = np.diag(cov) <= 1e-13 * spread**2
        if fixed.any() and self.fixed_is_error:
            raise ValueError(
                f"Hypothesis {np.argmax(fixed) + 1} is fixed by the model's identifying "
                "constraints, so it cannot be tested. Leave it out."
            )
        if self.fixed_is_error and np.linalg.eigvalsh(blind)[-1] > 1e-9 * np.abs(blind).max():
            raise ValueError(
                "These clusters cannot estimate the variance of these hypotheses, or of some "
                "combination of them. Test fewer, cluster in another way, or use cov_type='HC1'."
            )
        fixed |= blind.diagonal() > 0
        return np.where(fixed | fixed[:, None], np.nan, cov)


class Inference:
    """A subclass supplies `_params`, `_covariance`, and a `model` that names the parameters."""

    model: GenericLikelihoodModel
    _params: np.ndarray
    df_resid: float
    scale: float
    use_t: bool
    _formats = ("#.5g", "#.3g", ".2f", ".3f", "#.5g", "#.5g")  # of the parameter table's columns

    def _covariance(self) -> np.ndarray:
        raise NotImplementedError

    @cached_property
    def _names(self) -> pd.Index:
        return pd.Index(self.model.exog_names, dtype=object)

    @cached_property
    def _cov(self) -> np.ndarray:
        return self._covariance()

    @property
    def _variances(self) -> np.ndarray:
        """A subclass may find them without the whole covariance."""
        return self._cov.diagonal()

    @property
    def params(self) -> pd.Series:
        """The estimates."""
        return pd.Series(self._params, self._names, copy=True)

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """The covariance before it is multiplied by `scale`."""
        return pd.DataFrame(self._cov / self.scale, self._names, self._names)

    @property
    def bse(self) -> pd.Series:
        """Standard errors; NaN for a parameter that the constraints fix."""
        variances = self._variances
        return pd.Series(np.sqrt(np.where(variances > 0, variances, np.nan)), self._names)

    @property
    def tvalues(self) -> pd.Series:
        """The estimates over their standard errors."""
        return self.params / self.bse

    @property
    def _test_df(self) -> float:
        return self.df_resid

    @property
    def _distribution(self) -> Any:
        from scipy import stats

        return stats.t(self._test_df) if self.use_t else stats.norm

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values for a parameter being zero."""
        return pd.Series(2 * self._distribution.sf(self.tvalues.abs()), self._names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the parameters' confidence intervals.

        Parameters
        ----------
        alpha : float
            One minus the level of the intervals.

        Returns
        -------
        DataFrame
            A row for each parameter, with the lower limit in column 0 and the upper in column 1.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.CBD(data).fit()
        >>> res.conf_int().loc["kappa1[2012]"].round(2).tolist()
        [-3.25, -3.22]
        """
        margin = self._distribution.isf(checks.probability("alpha", alpha) / 2) * self.bse
        return pd.concat([self.params - margin, self.params + margin], axis=1)

    def _contrasts(self, fixed_is_error: bool = False) -> _Contrasts:
        plain = _Contrasts(self.model, self._params, self._cov / self.scale, self.scale)
        plain.df_resid, plain.use_t = self._test_df, self.use_t
        plain.fixed_is_error = fixed_is_error
        return plain

    @described(CONTRASTS)
    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: float | None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame | np.ndarray:
        """Return the covariance of the parameters, or of the combinations in `r_matrix`.

        Returns
        -------
        DataFrame or ndarray
            Labelled if no argument is given.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.CBD(data).fit()
        >>> res.cov_params().shape
        (78, 78)
        """
        given = r_matrix, column, scale, cov_p, other
        if all(each is None for each in given):
            return pd.DataFrame(self._cov, self._names, self._names, copy=True)
        plain = self._contrasts()
        if plain.partial and all(each is None for each in given[1:]):  # else one NaN spoils all
            return plain.cov_params(np.atleast_2d(np.asarray(r_matrix)))
        return LikelihoodModelResults.cov_params(plain, *given)

    def _test(self, test: Callable[..., Any], *arguments: Any) -> Any:
        try:
            return test(*arguments)
        except (ValueError, TypeError):
            raise
        except Exception as error:  # patsy and formulaic each have their own classes
            example = self.model.exog_names[0]
            raise ValueError(
                f"Cannot read the hypothesis; name parameters as in params, such as "
                f'"{example} = 0". {error}'
            ) from error

    @described(CONTRASTS)
    def t_test(
        self, r_matrix: Hypotheses, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear hypotheses one by one, as statsmodels does.

        Parameters
        ----------
        r_matrix : str or array_like
            For example ``"kappa1[2012] = kappa1[2011]"``. A combination that the constraints
            fix gets NaN.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``effect``, ``sd``, ``tvalue`` and ``pvalue``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.CBD(data).fit()
        >>> round(float(res.t_test("kappa1[2012] = kappa1[2011]").pvalue), 3)
        0.02
        """
        return self._test(self._contrasts().t_test, r_matrix, cov_p, use_t)

    @described(CONTRASTS)
    def wald_test(
        self,
        r_matrix: Hypotheses,
        cov_p: ArrayLike | None = None,
        invcov: ArrayLike | None = None,
        use_f: bool | None = None,
        df_constraints: int | None = None,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test linear hypotheses jointly, as statsmodels does.

        Parameters
        ----------
        r_matrix : str or array_like
            For example ``"gamma[1919] = 0, gamma[1920] = 0"``. Hypotheses that contradict the
            identifying constraints, such as that every β is 0, are an error.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            With ``statistic`` and ``pvalue``.

        Examples
        --------
        >>> data = ms.datasets.load_denmark("male").select(ages=(60, 89))
        >>> res = ms.CBD(data).fit()
        >>> no_change = "kappa1[2012] = kappa1[2011], kappa2[2012] = kappa2[2011]"
        >>> round(float(res.wald_test(no_change).pvalue), 3)
        0.061
        """
        self._test(self._require_consistent, r_matrix)
        test = self._contrasts(fixed_is_error=True).wald_test
        return self._test(test, r_matrix, cov_p, invcov, use_f, df_constraints, scalar)

    def _constraint_rows(self) -> np.ndarray:
        """The gradients in the parameters of the identifying constraints."""
        return np.empty((0, len(self._params)))

    def _require_consistent(self, r_matrix: Hypotheses) -> None:
        """Refuse hypotheses that the constraints rule out: the test would drop that part unseen."""
        from patsy import DesignInfo
        from scipy.linalg import null_space, orth

        stated = DesignInfo(list(self._names)).linear_constraint(r_matrix)
        sizes = np.linalg.norm(stated.coefs, axis=1)
        rows, targets = stated.coefs / sizes[:, None], stated.constants[:, 0] / sizes
        held = self._constraint_rows()
        held = orth((held / np.linalg.norm(held, axis=1, keepdims=True)).T) if len(held) else held.T
        free = rows - rows @ held @ held.T
        if np.linalg.norm(free, axis=1).min() < 1e-7:
            return  # one hypothesis alone is fixed, and has an error of its own
        fixed = null_space(np.linalg.qr(free.T, mode="r"), 1e-9).T
        values = rows @ self._params
        if (np.abs(fixed @ (values - targets)) > 1e-7 * np.linalg.norm([values, targets])).any():
            raise ValueError(
                "Together these hypotheses contradict the model's identifying constraints, which "
                "summary() lists, or each other, so they cannot all be true. Test something that "
                "can, such as that the parameters are equal, or compare a smaller model's fit."
            )

    def _parameter_table(
        self, alpha: float, xname: Sequence[str] | None, rows: Sequence[int], errors: bool = True
    ) -> Table:
        """The parameters at these positions, laid out as in statsmodels, or without `errors`."""
        letter = "t" if self.use_t else "z"
        columns = [self.params]
        if errors:
            columns += [self.bse, self.tvalues, self.pvalues, self.conf_int(alpha)]
        names = [
            "coef",
            "std err",
            letter,
            f"P>|{letter}|",
            f"[{alpha / 2:g}",
            f"{1 - alpha / 2:g}]",
        ]
        formats = dict(zip(names, self._formats, strict=True))
        table = pd.concat(columns, axis=1).set_axis(names if errors else names[:1], axis=1)
        if xname is not None:
            if len(xname) != len(table):
                raise ValueError(f"xname has {len(xname)} names for {len(table)} parameters.")
            table.index = pd.Index(xname)
        return frame_table(table.iloc[list(rows)], formats)
