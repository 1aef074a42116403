import numpy as np  # noqa: F401  The formulas use it.
import pytest
import statsmodels.formula.api as smf

import hettest as ht
from tests.reference import cases, frame


@pytest.mark.parametrize("route", ["formula", "statsmodels"])
@pytest.mark.parametrize("case", cases("tests"), ids=lambda case: case["id"])
def test_matches_r(case, route):
    data, formula = frame(case["data"]), case["formula"]
    test = getattr(ht, case["test"])
    if route == "statsmodels":
        weights = data[case["weights"]] if case["weights"] else 1.0
        model = (
            smf.wls(formula, data, weights=weights) if case["weights"] else smf.ols(formula, data)
        )
        result = test(model.fit(), **case["options"])
    elif case["weights"]:
        fit = ht.FGLS.from_formula(formula, data, weights=case["weights"]).fit()
        result = test(fit, **case["options"])
    else:
        result = test(formula, data=data, **case["options"])
    assert result.statistic == pytest.approx(case["statistic"], rel=1e-6, abs=0)
    assert result.df == (tuple(case["df"]) if isinstance(case["df"], list) else case["df"])
    if case["pvalue"] is not None:
        assert result.pvalue == pytest.approx(case["pvalue"], rel=1e-4, abs=0)


@pytest.mark.parametrize(
    ("drop", "statistic", "df"),
    [(0.1, 5.590943, (25, 24)), (0.21, 5.722895, (22, 21)), (1 / 3, 10.96795, (18, 17))],
)
def test_a_fraction_drops_the_rows_that_r_drops(drop, statistic, df):
    result = ht.goldfeld_quandt("y ~ x + z", "x", drop=drop, data=frame("base61.csv"))
    assert (result.statistic, result.df) == (pytest.approx(statistic), df)
