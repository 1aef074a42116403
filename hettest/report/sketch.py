"""What a diagnosis's figures are drawn from, as plain data that can be saved."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hettest._linalg import independent_columns, inverse_gram
from hettest._solvers.quantile import QuantileSolver
from hettest._storable import Storable
from hettest.inference.dependence import Clustered
from hettest.inference.sparsity import kernel_row_density, sample_sparsity
from hettest.report.other_causes import OtherCauses
from hettest.report.pattern import Pattern
from hettest.verdict.evidence import PAST

TAUS = np.arange(1, 20) / 20
_MOST_ROWS_OF_PATH = 20_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Sketch(Storable):
    """Values on the fit's rows, and the quantile path.

    Attributes
    ----------
    variables : DataFrame
        What the residuals can be drawn against, by name. The first is the default.
    leading, scale
        The variable with the strongest evidence, and the relative scale fitted on it.
    marked : Series
        The positions of the rows that the cautions name, by their labels as text.
    path, path_name, path_reference
        An estimate and its standard error at each of `TAUS`, what it is, and least squares' value.
    """

    resid: np.ndarray
    resid_name: str
    variables: pd.DataFrame
    clusters: np.ndarray | None
    leading: str
    scale: np.ndarray
    marked: pd.Series
    path: np.ndarray
    path_name: str
    path_reference: float


def sketch(pattern: Pattern, checks: OtherCauses) -> Sketch:
    """The data of all the figures."""
    fit, setting = checks.fit, checks.examination.setting
    time = fit.data.time
    position = {"time (row)": 1.0 * (fit.data.rows if time is None else time.codes)}
    fitted = {
        "fitted value": setting.given.fitted
        if setting.given.abilities == {"regressors"}
        else fit.fitted
    }
    variables: dict = fitted | position if np.ptp(fitted["fitted value"]) > 0 else position
    for name, term in pattern.terms.items():
        if term.grouping:
            groups = term.groups
            variables[name] = pd.Categorical.from_codes(groups.codes, groups.labels)
        elif term.values.shape[1] == 1:
            variables[name] = term.values[:, 0]
    leading = pattern.ranked[0]
    scale = pattern.scale_along(leading)
    if leading == PAST:
        leading = "time (row)"
    elif leading not in variables:
        variables[leading := f"relative scale, fitted on {leading}"] = scale
    dependence, rows = setting.dependence, checks.named_rows
    path, path_name, reference = _path(pattern, checks)
    return Sketch(
        resid=fit.resid,
        resid_name=fit.weighted("residual"),
        variables=pd.DataFrame(variables),
        clusters=dependence.groups.codes if isinstance(dependence, Clustered) else None,
        leading=leading,
        scale=scale,
        marked=pd.Series(rows, index=[str(label) for label in fit.data.index[rows]], dtype=np.intp),
        path=path,
        path_name=path_name,
        path_reference=reference,
    )


def _path(pattern: Pattern, checks: OtherCauses) -> tuple[np.ndarray, str, float]:
    """The leading regressor's coefficient at each quantile, or else the residuals' quantiles."""
    fit, ranking = checks.fit, pattern.evidence.ranking
    design, seen, variance = fit.data.x, ranking.observations, TAUS * (1 - TAUS)
    used = np.arange(0, len(seen), -(-len(seen) // _MOST_ROWS_OF_PATH))
    x = np.column_stack([ranking.x[used], np.ones(len(used))])
    kept = independent_columns(x).tolist()
    columns = [j for name in pattern.ranked for j in kept if design.terms[j : j + 1] == (name,)]
    if not columns or fit.data.instruments is not None:
        errors = sample_sparsity(fit.resid, TAUS) * np.sqrt(variance / fit.nobs)
        return np.array([np.quantile(fit.resid, TAUS), errors]), "", np.nan
    x, y = x[:, kept], ranking.y[used]
    weights, dependence = seen.weights[used], checks.examination.setting.dependence
    coefs = QuantileSolver(x).path(y, TAUS, weights)
    columns = [kept.index(j) for j in columns if design.terms[j] == design.terms[columns[0]]]
    j = max(columns, key=lambda j: np.ptp(coefs[:, j]) * x[:, j].std())
    errors = np.zeros(len(TAUS))
    for k, (tau, coef) in enumerate(zip(TAUS, coefs, strict=True)):
        resid = y - x @ coef
        if np.ptp(resid) > 0:
            density = np.maximum(kernel_row_density(resid, tau), np.finfo(float).tiny ** 0.5)
            rows = weights * (x @ inverse_gram(x, weights * density)[j])
            if isinstance(dependence, Clustered):
                codes = dependence.groups.codes[seen.rows[used]]
                errors[k] = np.linalg.norm(np.bincount(codes, rows * (tau - (resid < 0))))
            else:
                errors[k] = np.linalg.norm(rows) * np.sqrt(variance[k])
    name = design.names[kept[j]] + ("" if seen.earlier is None else ", in differences")
    return np.array([coefs[:, j], errors]), name, float(fit.coef[kept[j]])
