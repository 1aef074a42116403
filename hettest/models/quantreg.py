"""Linear quantile regression (Koenker and Bassett 1978), solved exactly."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hettest._data.checks import check_choice, check_probability
from hettest._data.linalg import canonical_order, inverse_gram, orthonormal_slopes
from hettest._parallel import Progress
from hettest._solvers.quantile import QuantileSolver
from hettest.exceptions import doubt
from hettest.inference import covariance, sparsity
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import Resampler, Seed
from hettest.models.base import Model
from hettest.models.coefficients import CoefficientResults
from hettest.output import plots

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COV_TYPES = ("iid", "nid", "ker", "bootstrap", "cluster")


class QuantReg(Model):
    """Linear quantile regression.

    Parameters
    ----------
    endog, exog : array-like
        The response and the regressors. No constant is added.
    missing : {"raise", "drop"}
        What to do with incomplete rows.
    """

    def fit(
        self,
        tau: float = 0.5,
        *,
        cov_type: str = "nid",
        groups: Any = None,
        n_resamples: int = 999,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> "QuantRegResults":
        """Minimise the check loss at `tau`.

        Parameters
        ----------
        tau : float
            The quantile, strictly between 0 and 1.
        cov_type : {"nid", "iid", "ker", "bootstrap", "cluster"}
            ``"iid"`` assumes constant spread. ``"nid"`` (Hendricks and Koenker 1992) and ``"ker"``
            (Powell 1991) do not; nor does the bootstrap, which gives the rows random weights.
            ``"cluster"`` is the kernel sandwich over clusters (Parente and Santos Silva 2016).
        groups : str or array-like, optional
            The clusters: a column's name, or a label for each row.
        n_resamples, rng, n_jobs, progress
            The bootstrap's draws, seed, workers and progress bar.
        """
        tau = check_probability("tau", tau)
        check_choice("cov_type", cov_type, COV_TYPES)
        draws = Resampler(n_resamples, rng, n_jobs, progress)
        codes = covariance.cluster_codes(self.data, cov_type, groups)
        order = canonical_order(self.exog, self.endog)
        x, y = self.exog[order], self.endog[order]
        solver = QuantileSolver(x)
        solution = solver.solve(y, tau)
        notes = []
        if not solution.unique:
            notes.append(
                doubt(
                    f"The solution at tau = {tau:g} is not unique: other coefficients fit equally "
                    "well. This is common with dummies or tied data."
                )
            )
        df_resid = len(y) - x.shape[1]
        if not solution.resid.any():
            cov = np.zeros((x.shape[1], x.shape[1]))
            notes.append(doubt("The fit is perfect, so the standard errors are zero."))
        elif cov_type == "bootstrap":
            cov = covariance.bootstrap_covariance(x, y, np.array([tau]), np.ones(1), draws)
        elif codes is not None:
            signs = np.where(
                solution.resid == 0, solution.dual - 1 + tau, tau - (solution.resid < 0)
            )
            errors = _kernel_influence(x, solution.resid, tau) * signs[:, None]
            cov, df_resid, cluster_notes = covariance.cluster_covariance(errors, codes[order])
            notes += cluster_notes
        else:
            influence = _influence(cov_type, solver, x, y, solution.resid, tau)
            if influence is None:
                notes.append(
                    doubt(
                        f"The rows near this quantile are too few or too tied for cov_type="
                        f"{cov_type!r}, so 'ker' was used. Compare it with 'bootstrap'."
                    )
                )
                cov_type, influence = "ker", _kernel_influence(x, solution.resid, tau)
            cov = tau * (1 - tau) * influence.T @ influence
        return QuantRegResults(
            model=self,
            coef=solution.coef,
            cov=cov,
            cov_type=cov_type,
            df_resid=df_resid,
            tau=tau,
            objective=float(solution.objective),
            unique=bool(solution.unique),
            dual_values=solution.dual[np.argsort(order)],
            notes=tuple(notes),
        )


def _influence(
    cov_type: str,
    solver: QuantileSolver,
    x: np.ndarray,
    y: np.ndarray,
    resid: np.ndarray,
    tau: float,
) -> np.ndarray | None:
    if cov_type == "ker":
        return _kernel_influence(x, resid, tau)
    if cov_type == "nid":
        return covariance.quantile_influence(x, sparsity.difference_density(solver, x, y, tau))
    slope = sparsity.residual_sparsity(resid, tau, x.shape[1])
    return slope * x @ inverse_gram(x) if slope else None


def _kernel_influence(x: np.ndarray, resid: np.ndarray, tau: float) -> np.ndarray:
    """Never singular, since the rows that the fit passes through have the highest density."""
    return x @ inverse_gram(x, sparsity.kernel_row_density(resid, tau))


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class QuantRegResults(CoefficientResults):
    """A fitted quantile regression.

    Attributes
    ----------
    tau : float
        The quantile.
    objective : float
        The minimised sum of check losses.
    unique : bool
        Whether no other coefficients reach it.
    """

    tau: float
    objective: float
    unique: bool
    dual_values: np.ndarray

    _title = "Quantile regression"
    plot_kinds = ("fit", "residuals")

    @property
    def dual(self) -> pd.Series:
        """The dual solution: 1 above the fit, 0 below it, and in between on it."""
        return pd.Series(self.dual_values, index=self.model.data.index, copy=True)

    def test_heteroskedasticity(
        self,
        *,
        scale: Any = "fitted",
        method: str = "asymptotic",
        n_resamples: int = 999,
        rng: Seed = 0,
        n_jobs: int | None = None,
        progress: Progress = "auto",
    ) -> HypothesisTest:
        """Machado and Santos Silva's (2000) test at this quantile.

        The arguments are those of `hettest.machado_santos_silva`.
        """
        from hettest.classical.quantile import machado_santos_silva_test

        draws = Resampler(n_resamples, rng, n_jobs, progress)
        return machado_santos_silva_test(self.model.data, self.tau, scale, method, draws)

    @property
    def _test_df(self) -> int:
        fitted = self.fittedvalues.to_numpy()
        fitted = fitted - fitted.mean()
        return max(orthonormal_slopes(np.column_stack([fitted, fitted**2])).shape[1], 1)

    def _facts(self) -> Iterable[tuple[str, Any]]:
        own = [("Quantile", f"{self.tau:g}"), ("Sum of check losses", self.objective)]
        return [*own, *super()._facts()]

    def _plot_fit(self, ax: Any) -> "Figure":
        figure, (axes,) = plots.panels(ax)
        fitted = self.fittedvalues.to_numpy()
        along, name = self._plot_axis()
        order = np.argsort(along)
        plots.scatter(axes, along[order], self.model.endog[order])
        plots.curve(axes, along[order], fitted[order], name=f"quantile {self.tau:g}")
        plots.label(axes, x=name, y=self.model.endog_names)
        return figure

    def _plot_residuals(self, ax: Any) -> "Figure":
        figure, (axes,) = plots.panels(ax)
        plots.scatter(axes, self.fittedvalues.to_numpy(), self.resid.to_numpy())
        plots.reference_line(axes, 0)
        plots.label(axes, x="fitted value", y="residual")
        return figure
