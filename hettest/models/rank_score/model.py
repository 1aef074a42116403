"""The model y = x'beta + exp(z'gamma) u, and its fit.

It is the scale's maximum likelihood estimate for t(3) errors. That is consistent for the slopes
under any distribution of u, and no residual, however large or small, has more than a bounded say.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hettest._data import build, model_data
from hettest._data.build import Missing
from hettest._data.checks import check_flag
from hettest._data.design import Design
from hettest._data.model_data import ModelData
from hettest._linalg import inverse_gram, orthonormal_slopes
from hettest._linalg.tolerances import NEGLIGIBLE, TIED
from hettest._solvers.quantile import QuantileSolver
from hettest.exceptions import InputError, Note, doubt
from hettest.inference import sparsity
from hettest.inference.log_scale import scale_score, solve_log_scale
from hettest.inference.quantile_covariance import leverage_doubts, quantile_influence
from hettest.inference.ties import Ties
from hettest.models.model import Model
from hettest.models.rank_score.heteroskedasticity import scale_design
from hettest.models.rank_score.results import RankScoreHetResults


class RankScoreHet(Model):
    """Rank tests in y = x'beta + exp(z'gamma) u (Navrátil and Jurečková 2014).

    One tests gamma = 0 whatever beta is, and the other beta = 0 whatever gamma is. Neither needs
    the errors to have a mean or a variance.

    Parameters
    ----------
    endog, exog : array-like
        The response and the mean regressors. Ranks need an intercept: if there is none, one is
        added, and the summary says so.
    exog_scale : array-like, optional
        The scale regressors z; by default the mean's. A constant among them is ignored.
    missing : {"raise", "drop"}
        What to do with incomplete rows.

    Examples
    --------
    >>> import hettest as ht
    >>> fit = ht.RankScoreHet.from_formula("foodexp ~ income", ht.datasets.load("engel")).fit()
    >>> fit.test_heteroskedasticity().reject()
    True
    """

    def __init__(
        self, endog: Any, exog: Any, exog_scale: Any = None, *, missing: Missing = "raise"
    ) -> None:
        self._setup(build.from_arrays(endog, exog, exog_scale, missing=missing))

    @classmethod
    def from_formula(
        cls, formula: str, data: Any, *, scale: str | None = None, missing: Missing = "drop"
    ) -> "RankScoreHet":
        """Build the model from patsy formulas.

        Parameters
        ----------
        formula : str
            The mean, such as ``"y ~ x"``.
        data : DataFrame or dict
            A pandas or polars frame, or a dict of columns.
        scale : str, optional
            The log scale, such as ``"~ z"``; by default the mean's regressors.
        missing : {"drop", "raise"}
            What to do with incomplete rows.
        """
        return cls._from_data(build.from_formula(formula, data, scale=scale, missing=missing))

    def _setup(self, data: ModelData) -> None:
        data = model_data.checked_regression(data, extra_rows=3)
        if not data.x.spans_constant:
            note = Note("An intercept was added, since the ranks need one.", "added-intercept")
            data = replace(data, x=data.x.with_intercept(), notes=(*data.notes, note))
            data = model_data.checked_regression(data, extra_rows=3)
        self.data = data

    @property
    def exog_scale(self) -> np.ndarray:
        """The scale regressors on the complete rows, without a constant."""
        return scale_design(self.data).values

    def fit(self, *, use_t: bool = True) -> RankScoreHetResults:
        """Fit the median regression, and the log scale of its residuals.

        With ``use_t=False``, p-values and intervals come from the normal.
        """
        z = scale_design(self.data)
        sample = self.data.sorted(z.values)
        x, y = sample.x, sample.y
        (n, p), solver = x.shape, QuantileSolver(x)
        solution = solver.solve(y, 0.5)
        resid, notes = solution.resid, []
        if not resid.any():
            raise InputError(
                f"The regressors fit {self.endog_names!r} exactly, so there is no variance to "
                "study. Check that none of them was computed from it."
            )
        if not solution.unique:
            notes.append(
                Note(
                    "The median regression is not unique: other params fit equally well.",
                    "not-unique",
                )
            )
        if (zeros := int(np.sum(resid == 0))) > p + 0.05 * n:
            notes.append(
                Note(
                    f"{zeros:,} tied responses lie on the median fit. The standard errors are "
                    "rough, and scale_params describe the other rows.",
                    "ties",
                )
            )
        if len(Ties(y, resid).counts) == 2:
            notes.append(
                doubt(
                    "The response takes two values, so its mean sets its variance.",
                    "discrete-response",
                )
            )

        even = np.column_stack([np.full(n, n**-0.5), orthonormal_slopes(x)])
        cov_type, density = "nid", sparsity.difference_density(solver, x, y, 0.5)
        if quantile_influence(x, density) is None:
            cov_type, density = "ker", sparsity.kernel_row_density(resid, 0.5)
        influence = x @ inverse_gram(x, density)
        gamma, gamma_cov = fit_log_scale(
            z.values[sample.order], resid, even, even @ inverse_gram(even, density)
        )
        if unknown := [repr(z.names[j]) for j in np.flatnonzero(np.isnan(np.diag(gamma_cov)))]:
            notes.append(
                doubt(
                    f"Too few rows lie off the median fit to estimate the scale's slope in "
                    f"{', '.join(unknown[:6])}. Merge rare categories, or leave them out of "
                    "scale=.",
                    "few-rows",
                )
            )
        notes += _leverage_doubts(self.data, z)
        return RankScoreHetResults(
            model=self,
            coef=solution.coef,
            cov=influence.T @ influence / 4,
            cov_type=cov_type,
            df_resid=n - p if check_flag("use_t", use_t) else np.inf,
            scale_coef=gamma,
            scale_cov=gamma_cov,
            notes=tuple(notes),
        )


def _leverage_doubts(data: ModelData, z: Design) -> list[Note]:
    """Warn of a slope of the median, or else of the scale, that rests on one row."""
    x, centred = data.x, z.values - z.values.mean(axis=0)
    notes = leverage_doubts(x.values @ inverse_gram(x.values), x.names, data.index)
    if notes or not z.width:
        return notes
    return leverage_doubts(centred @ inverse_gram(centred), z.names, data.index)


def fit_log_scale(
    z: np.ndarray, resid: np.ndarray, x: np.ndarray, influence: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The slopes gamma and their covariance; NaN where the nonzero residuals cannot tell.

    The median fit's error on the design `x` is ``influence.T @ sign(resid) / 2``.
    """
    sd, used = z.std(axis=0), resid != 0
    design = np.column_stack([np.ones(len(z)), (z - z.mean(axis=0)) / sd])
    basis, lengths, directions = np.linalg.svd(design[used], full_matrices=False)
    rank = int(np.sum(lengths > NEGLIGIBLE * lengths[0]))
    basis, directions = basis[:, :rank], directions[:rank]
    to_slopes = (directions.T / lengths[:rank])[1:] / sd[:, None]
    to_slopes[np.sum(directions**2, axis=0)[1:] < 1 - TIED] = np.nan

    e = resid[used]
    coef = solve_log_scale(basis, np.log(np.abs(e)))
    log_scale = basis @ coef
    psi, slope = scale_score(np.log(np.abs(e)) - log_scale)
    # Under skewed errors the median fit's error moves psi too, in step with the signs.
    drift = np.mean(slope * np.exp(log_scale) / e) * (basis.T * np.exp(-log_scale)) @ x[used]
    estimation_effect = influence[used] @ drift.T / 2
    cross = np.mean(psi * np.sign(e)) * basis.T @ estimation_effect
    meat = (
        np.mean(psi**2) * np.eye(rank) - cross - cross.T + estimation_effect.T @ estimation_effect
    )
    if len(e) <= rank:
        meat *= np.nan
    cov = meat / slope.mean() ** 2 * len(e) / max(len(e) - rank, 1)
    return to_slopes @ coef, to_slopes @ cov @ to_slopes.T


rank_score_het = RankScoreHet.from_formula
