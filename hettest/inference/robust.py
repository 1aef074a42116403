"""Classical and heteroskedasticity-consistent covariances of least squares."""

import numpy as np

from hettest._data.least_squares import LeastSquaresFit
from hettest._data.projection import Projection
from hettest.exceptions import doubt

COV_TYPES = ("nonrobust", "HC0", "HC1", "HC2", "HC3")

# A row this close to a leverage of one is fitted exactly, whatever its error.
_EXACT = 1e-10


def covariance_root(space: Projection, resid: np.ndarray, cov_type: str) -> tuple[np.ndarray, int]:
    """A with AA' the covariance of the coefficients, and how many rows a robust one cannot see.

    HC0 is White's (1980), and HC1 to HC3 are MacKinnon and White's (1985).
    """
    n, change = len(resid), space.coefficient_map()
    if cov_type == "nonrobust":
        return change * np.sqrt(resid @ resid / (n - space.rank)), 0
    basis = space.basis()
    spare = 1 - np.einsum("ij,ij->i", basis, basis)
    exact = spare < _EXACT
    spare[exact] = 1
    discount = {"HC0": 1, "HC1": 1 - space.rank / n, "HC2": spare, "HC3": spare**2}[cov_type]
    scores = basis * (resid / np.sqrt(discount))[:, None]
    spectrum, axes = np.linalg.eigh(scores.T @ scores)
    return change @ axes * np.sqrt(np.maximum(spectrum, 0)), int(exact.sum())


def least_squares_root(fit: LeastSquaresFit, cov_type: str) -> tuple[np.ndarray, list[str]]:
    """A with AA' the covariance V of ``fit.coef``, and notes.

    Unlike x'Vx, |A'x| survives a regressor far from zero.
    """
    root, unseen = covariance_root(fit.projection, fit.resid, cov_type)
    root = fit.in_design_order(root)
    note = (
        f"{unseen:,} of the rows are fitted exactly, as when a dummy stands for a single row. "
        f"{cov_type} cannot see their variance, so the errors of their coefficients are too small."
    )
    return root, [doubt(note)] if unseen else []
