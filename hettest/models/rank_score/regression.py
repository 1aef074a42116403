"""H2: the slopes are zero, whatever the coefficients of the log scale are."""

import numpy as np
from scipy import special

from hettest._data.checks import check_choice, check_number
from hettest._data.model_data import ModelData
from hettest._linalg import independent_columns
from hettest.exceptions import InputError, Note, doubt
from hettest.inference.calibration import METHODS
from hettest.inference.hypothesis import HypothesisTest
from hettest.inference.resampling import RandomSigns, Resampler
from hettest.models.rank_score.dual import integrated_scores
from hettest.models.rank_score.heteroskedasticity import scale_design
from hettest.models.rank_score.score_sums import Split, check_alternative, conclude, standardised
from hettest.models.rank_score.scores import ScoreOption, signed_score

_SIGN_TEST_LEVEL = 0.001


def regression_split(
    data: ModelData, rows: np.ndarray, alternative: str
) -> tuple[Split, list[Note]]:
    """The mean regressors on `rows`, with the scale regressors projected out."""
    x = data.x.slopes
    if not x.width:
        raise InputError("The mean has no regressor but the intercept, so no slope can be tested.")
    check_alternative(alternative, x, "mean regressor")
    split = Split.of(x, scale_design(data), rows)
    way_out = (
        "Name other scale regressors in scale= or exog_scale (by default they are the mean's), or "
        "test the slopes with wald_test."
    )
    return split, split.check_visible("scale", way_out)


def regression_test(
    data: ModelData,
    option: ScoreOption,
    alternative: str,
    location: float,
    method: str,
    resampler: Resampler,
) -> HypothesisTest:
    """Test beta = 0 in y = location + x'beta + exp(z'gamma) u, for u symmetric about zero.

    The sums are (X'X)^-1/2 X's / A, where s is sign(y) times the rank score of log |y| on (1, Z),
    and X is less its projection on (1, Z) (Navrátil and Jurečková 2014).
    """
    check_choice("method", method, METHODS)
    score, location = signed_score(option), check_number("location", location)
    x, z, y = data.x.slopes, scale_design(data), data.y - location
    rows = data.sorted(first=(z.values, np.abs(y))).order
    rows = rows[np.abs(y[rows]) > 1e-15 * abs(location)]
    if len(rows) < x.width + z.width + 3:
        raise InputError(
            f"Too few rows: {len(rows):,} responses differ from location={location:g}, and the "
            f"test needs {x.width + z.width + 3}."
        )
    split, notes = regression_split(data, rows, alternative)
    if len(rows) < len(y):
        notes.append(
            Note(
                f"{len(y) - len(rows):,} responses equal the location. They have no sign and no "
                "logarithm, and were left out.",
                "zero-residual",
            )
        )
    signs, values = np.sign(y[rows]), z.values[rows]
    notes += _check_signs(signs, location)
    values = values[:, independent_columns(values, constant=True)]
    b, tied = integrated_scores(
        np.column_stack([np.ones(len(rows)), values]), np.log(np.abs(y[rows])), score
    )
    tested = split.residual
    covariance = score.variance * tested.T @ tested
    if tied:
        covariance = (tested.T * b**2) @ tested
        notes.append(
            Note(
                "Tied rows share their rank scores, and the variance allows for that.", "tied-ranks"
            )
        )
    weights = standardised(tested, covariance) * b[:, None]
    return conclude(
        signs @ weights,
        RandomSigns(len(rows)),
        lambda flipped: flipped @ weights,
        len(rows),
        alternative,
        "asymptotic" if method == "auto" else method,
        resampler,
        name=f"Signed regression rank score test ({score.name} scores)",
        null=f"the response is symmetric about {location:g}, whatever "
        + ", ".join(dict.fromkeys(x.terms))
        + " may be",
        notes=notes,
    )


def _check_signs(signs: np.ndarray, location: float) -> list[Note]:
    n, above = len(signs), int(np.sum(signs > 0))
    if 2 * special.bdtr(min(above, n - above), n, 0.5) >= _SIGN_TEST_LEVEL:
        return []
    return [
        doubt(
            f"{above:,} of {n:,} responses lie above location={location:g}, where the null expects "
            "half. Unless the slopes explain that, the location is wrong and so is the p-value: "
            "pass the known intercept as location=, or use wald_test.",
            "wrong-location",
        )
    ]
