"""Summaries fit on a screen, show the chosen terms, and can be checked by hand."""

import numpy as np
import pytest
from scipy import stats

import hettest as ht
from tests.everything import FITS
from tests.models.spreads import wages

pytestmark = pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
ENGEL, SCHOOLS = ht.datasets.load("engel"), wages(n=600).assign(school=np.arange(600) % 15)
WITH_DUMMIES = {
    "ols": lambda f: ht.ols(f, SCHOOLS).fit(),
    "fgls": lambda f: ht.fgls(f, SCHOOLS).fit(),
    "dqr": lambda f: ht.dqr(f, SCHOOLS).fit(n_quantiles=19),
    "rank": lambda f: ht.rank_score_het(f, SCHOOLS).fit(),
    "quantiles": lambda f: ht.quantreg(f, SCHOOLS).fit([0.25, 0.75]),
}
FORMULA = "np.log(wage) ~ x + union + C(school)"
ON_ENGEL = {name: FITS[name] for name in list(FITS)[:8]} | {
    "ols": lambda f, d: ht.ols(f, d).fit(),
    "quantiles": lambda f, d: ht.quantreg(f, d).fit([0.1, 0.5, 0.9]),
}


@pytest.mark.parametrize("name", ON_ENGEL)
def test_engels_summary_has_at_most_35_lines_before_its_notes(name):
    fit = ON_ENGEL[name]("foodexp ~ income", ENGEL)
    test = fit.test_heteroskedasticity()
    short, full = (str(fit.summary(test=test, details=each)) for each in (False, True))
    lines = short.split("\nNotes\n")[0].splitlines()
    assert len(lines) <= 35
    assert max(map(len, lines)) <= 78
    assert short.count("Critical values") == 1
    assert "auxiliary" not in short.lower()
    assert len(full) > len(short)


def test_the_table_of_least_squares_follows_from_its_own_numbers():
    summary = ht.ols("foodexp ~ income", ENGEL).fit().summary()
    header, *rows = summary.tables[1].data
    assert header[-2:] == ["df", "scale"]
    coef, error, t, pvalue, low, high, df, scale = map(float, rows[0][1:])
    assert t == pytest.approx(coef / error, rel=1e-4)
    assert pvalue == pytest.approx(2 * stats.t.sf(t * scale, df), abs=1e-4)
    assert (high - low) / 2 == pytest.approx(stats.t.isf(0.025, df) * error / scale, rel=1e-3)
    assert "All slopes zero" not in str(summary)
    plain = ht.ols("foodexp ~ income", ENGEL).fit(cov_type="HC1")
    assert f"F(1, 233) = {plain.tvalues['income'] ** 2:.4f}" in str(plain.summary())


@pytest.mark.parametrize("name", WITH_DUMMIES)
def test_terms_are_folded_kept_and_dropped(name):
    fit = WITH_DUMMIES[name](FORMULA)

    def shown(**options):
        lines = str(fit.summary(test=False, **options)).split("\nNotes\n")[0].splitlines()
        starts = {line.split()[0].split("[")[0] for line in lines if line}
        return starts & {"Intercept", "x", "union", "C(school)", "C(school):"}, "".join(lines)

    assert shown()[0] - {"C(school)"} == {"Intercept", "x", "union", "C(school):"}
    assert "[T.3]" not in shown()[1]
    assert "[T.3]" in shown(details=True)[1]
    assert "[T.3]" in shown(keep="school")[1]
    assert shown(keep="x")[0] == {"x"}
    assert shown(drop=["school", "Intercept"])[0] == {"x", "union"}
    with pytest.raises(ht.InputError, match="Did you mean 'union'"):
        fit.summary(keep="unoin")
    table = str(ht.table(fit, keep="union", test=False))
    assert "union" in table
    assert "Intercept" not in table


@pytest.mark.parametrize("name", ["ols", "dqr", "quantiles"])
def test_a_plot_draws_the_chosen_coefficients(name):
    def drawn(figure):
        first = figure.axes[0]
        if name == "ols":
            return [label.get_text() for label in first.get_yticklabels()]
        return [each.get_title() for each in figure.axes if each.get_title()]

    fit = WITH_DUMMIES[name](FORMULA)
    assert drawn(fit.plot(keep="union")) == ["union"]
    assert drawn(fit.plot(drop=["school", "Intercept"])) == ["x", "union"]
    with pytest.raises(ht.InputError, match="go with a plot of the coefficients, which is kind="):
        fit.plot("fan" if name == "dqr" else "fit", keep="x")
    with pytest.raises(ht.InputError, match="leave no coefficient"):
        fit.plot(keep="x", drop="x")


def test_f_tests_have_statsmodels_names():
    several = WITH_DUMMIES["quantiles"]("wage ~ x")
    test = several.f_test("x[0.25] = x[0.75]")
    assert test.fvalue == pytest.approx(several.test_equal_slopes().statistic)
    assert not hasattr(ht.white("wage ~ x", data=SCHOOLS), "fvalue")


def test_normal_tests_hold_for_the_variance_too():
    equation = ht.fgls("wage ~ x", SCHOOLS[:30]).fit(use_t=False).scale_equation
    np.testing.assert_allclose(equation.pvalues, 2 * stats.norm.sf(equation.tvalues.abs()))


@pytest.mark.parametrize("function", [ht.diagnose, ht.white, ht.compare_estimators])
def test_a_mistyped_column_has_a_short_traceback(function):
    with pytest.raises(ht.InputError) as caught:
        function("wage ~ unoin", data=SCHOOLS)
    assert len(caught.traceback) == 2
