import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.diagnostic import het_breuschpagan

import hettest as ht
from hettest.fits.adapters import as_fit
from tests.notes import note


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    n = 120
    columns = {
        "floor area": rng.uniform(1, 3, n),
        "region": rng.choice(["east", "north", "west"], n),
        "firm": np.arange(n) // 4,
        "error": rng.standard_normal(n) + 0.2,
    }
    return pd.DataFrame(columns, index=np.arange(n)[::-1] * 2)


def test_categories_become_dummies_and_the_errors_stay_as_given(frame):
    exog = frame[["floor area", "region"]]
    dummies = pd.get_dummies(exog, drop_first=True, dtype=float).assign(const=1.0)
    expected = het_breuschpagan(frame.error, dummies)[0]
    assert ht.breusch_pagan(ht.Residuals(frame.error, exog)).statistic == pytest.approx(expected)
    errors = ht.Residuals(frame.error, exog)
    assert het_breuschpagan(errors.resid, errors.exog)[0] == pytest.approx(expected)
    bare = ht.Residuals(frame.error.to_numpy(), dummies.to_numpy())
    assert ht.breusch_pagan(bare).statistic == pytest.approx(expected)


def test_incomplete_rows_are_dropped_with_their_predictions(frame):
    fitted = frame["floor area"].where(frame.firm > 0)
    errors = ht.Residuals(frame.error, frame[["region"]], fitted)
    complete = ht.Residuals(frame.error.iloc[4:], fitted.iloc[4:])
    test = ht.breusch_pagan(errors, "fitted")
    assert test.statistic == pytest.approx(ht.breusch_pagan(complete).statistic)
    assert note(test, "dropped").fields["count"] == 4
    assert np.array_equal(as_fit(errors).subset(np.arange(50)).fitted, fitted.iloc[4:54])


def test_a_column_of_clusters_or_dates_is_not_tested(frame):
    exog = frame[["floor area", "firm"]].assign(day=pd.date_range("2020", periods=len(frame)))
    data = as_fit(ht.Residuals(frame.error, exog, cluster="firm", time="day")).data
    assert (data.x.width, data.clusters[0].count, data.time.count) == (2, 30, 120)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda f: (f.error[:50], f[["region"]]), "lengths must match"),
        (lambda f: (f.error.reset_index(drop=True), f[["region"]]), "different indexes"),
        (lambda f: (f[["error", "firm"]], f.error), "one column"),
        (lambda f: (f.error, f[[]]), "no column"),
        (lambda f: (0 * f.error, f.firm), "constant"),
        (lambda f: (f.error, f.firm, np.inf * f.error), "infinite"),
    ],
)
def test_bad_input(frame, arguments, message):
    with pytest.raises(ht.InputError, match=message):
        ht.Residuals(*arguments(frame))
