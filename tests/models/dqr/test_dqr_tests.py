import numpy as np
import pytest
from scipy import stats

import hettest as ht
from hettest import simulation as sim
from tests.notes import codes, note, warns


def fit(data, formula="y ~ x"):
    return ht.DQR.from_formula(formula, data).fit(trim=0.05)


@pytest.mark.parametrize("method", ["permutation", "asymptotic"])
@pytest.mark.parametrize(
    "options", [{}, {"statistic": "mean"}, {"statistic": "scale"}, {"tau": 0.25}, {"trim": 0.2}]
)
def test_every_variant_rejects_on_engel(engel, method, options):
    test = fit(engel, "foodexp ~ income").test_heteroskedasticity(method=method, **options)
    assert (test.method, test.df, test.reject(0.01)) == (method, 1, True)


def test_the_papers_statistic_by_a_plain_loop(survey):
    results = ht.DQR.from_formula("y ~ x + k", survey).fit()
    x, z = results.model.exog, stats.norm.ppf(0.3)
    gap = (ht.regression_quantiles(survey.y, x, 0.3)[0] - results.params.to_numpy())[1:]
    expected = 61 * gap @ np.cov(x[:, 1:].T, bias=True) @ gap / (0.21 / stats.norm.pdf(z) ** 2 - 1)
    with warns("unsafe-limit") as caught:
        test = results.test_heteroskedasticity(0.3, method="paper")
    assert "variance 1" in note(caught, "unsafe-limit")
    assert test.statistic == pytest.approx(expected)
    assert test.pvalue == pytest.approx(stats.chi2(2).sf(expected))


def test_the_limit_law_has_the_known_critical_values():
    results = fit(sim.location_scale("uniform").draw(20_000, rng=0))
    test = results.test_heteroskedasticity()
    assert test.method == "asymptotic"
    assert test.critical_values.loc[0.05, "upper"] == pytest.approx(8.5, abs=0.3)
    bessel = results.test_heteroskedasticity(method="bessel")
    assert bessel.critical_values.loc[0.05, "upper"] == pytest.approx(9.897, abs=0.01)
    assert results.critical_values().loc[1, 0.05] == pytest.approx(9.897, abs=0.01)


def test_permuting_and_the_limit_measure_the_same_thing():
    results = fit(sim.location_scale("uniform", "t5", "linear", strength=0.3).draw(2000, rng=0))
    for statistic in ("mean", "scale"):
        permuted, limit = (
            results.test_heteroskedasticity(statistic=statistic, method=method).statistic
            for method in ("permutation", "asymptotic")
        )
        assert permuted == pytest.approx(limit, rel=0.25)


def test_the_size_of_the_default_test():
    def default(sample):
        results = ht.DQR(sample.endog, sample.exog).fit(n_quantiles=1, cov_type="iid")
        return results.test_heteroskedasticity(n_resamples=19, rng=sample.seed)

    null = sim.location_scale("uniform", "cauchy")
    rate = sim.rejection_rates(default, [null], 50, replications=600, alpha=0.2).rate.item()
    assert rate == pytest.approx(0.2, abs=3 * np.sqrt(0.2 * 0.8 / 600))


def test_auto_keeps_permuting_where_ties_break_the_limit_law():
    rng = np.random.default_rng(0)
    y = rng.normal(size=12_000) * (rng.random(12_000) < 0.9)
    results = fit({"y": y, "x": rng.random(12_000)})
    assert results.test_heteroskedasticity(n_resamples=19).method == "permutation"
    with warns("unsafe-limit") as caught:
        results.test_heteroskedasticity(method="asymptotic")
    assert "ties" in note(caught, "unsafe-limit")


def test_a_rounded_response_is_not_taken_for_heteroskedasticity():
    """Unjittered, the test rejects nine in ten of these samples."""

    def rounded(n, rng):
        x = rng.random(n)
        return {"y": np.round(1 + 2 * x + rng.normal(size=n)), "x": x}

    def default(sample):
        results = ht.DQR(sample.endog, sample.exog).fit(n_quantiles=1, cov_type="iid")
        test = results.test_heteroskedasticity(n_resamples=19, rng=sample.seed)
        (jittered,) = (each for each in test.notes if each.code in ("jittered", "ties"))
        assert "steps of 1" in jittered
        return test

    null = sim.Process("rounded", rounded, "y ~ x")
    rate = sim.rejection_rates(default, [null], 1000, replications=200).rate.item()
    assert rate < 0.05 + 3 * np.sqrt(0.05 * 0.95 / 200)


def test_auto_does_not_start_minutes_of_work_unasked():
    rng = np.random.default_rng(0)
    model = ht.DQR(rng.normal(size=2000), np.column_stack([np.ones(2000), rng.random((2000, 170))]))
    with pytest.raises(ht.InputError, match="method='permutation'"):
        model.fit(n_quantiles=1, cov_type="iid").test_heteroskedasticity()


def test_the_test_adds_an_intercept_and_ignores_the_fits_grid(survey):
    plain = fit(survey).test_heteroskedasticity()
    other = ht.DQR.from_formula("y ~ 0 + x", survey).fit(n_quantiles=3).test_heteroskedasticity()
    assert (other.statistic, other.pvalue) == pytest.approx((plain.statistic, plain.pvalue))
    assert "added-intercept" in codes(other)


def test_the_process_peaks_at_the_statistic(survey):
    results = fit(survey)
    process, test = results.test_process(), results.test_heteroskedasticity()
    assert process["T"].max() == test.statistic
    assert set(process["critical"]) == {test.critical_values.loc[0.05, "upper"]}


def test_no_slope_is_an_error_that_the_summary_reports(survey):
    results = fit(survey, "y ~ 1")
    with pytest.raises(ht.InputError, match="no slope"):
        results.test_heteroskedasticity()
    assert "no slope" in " ".join(str(results.summary()).split())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 1}, "tau must lie"),
        ({"trim": 0}, "trim must be above 0"),
        ({"statistic": "max"}, "statistic must be"),
        ({"statistic": "mean", "method": "bessel"}, "for the supremum"),
        ({"statistic": "scale", "tau": 0.2}, "leave out tau"),
    ],
)
def test_bad_options(survey, options, message):
    with pytest.raises(ht.InputError, match=message):
        fit(survey).test_heteroskedasticity(**options)
