"""The ARCH tests: their values against plain formulas, and how they are calibrated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import linprog
from scipy.signal import lfilter

import hettest as ht
from hettest import simulation as sim
from hettest.models.quantile_arch import calibration
from hettest.models.quantile_arch.statistics import LagRegression, quantile_grid
from hettest.models.quantile_arch.variants import TITLES, Variant
from tests.notes import codes, ignoring, note, warns
from tests.reference import cases, frame

X = np.random.RandomState(3).standard_t(5, 150)


def limit(results, **options):
    return results.test_heteroskedasticity(method="asymptotic", **options)


def design(y, lags):
    return np.column_stack(
        [np.ones(len(y) - lags), *(y[lags - j : -j] for j in range(1, lags + 1))]
    )


def plain_parts(y, lags, taus):
    """The slopes by HiGHS, the densities, H' and W / n, as the paper writes them."""
    z, y = design(y, lags), y[lags:]
    fits = [linprog(-y, A_eq=z.T, b_eq=(1 - tau) * z.sum(axis=0), bounds=(0, 1)) for tau in taus]
    slopes = -np.array([fit.eqlin.marginals[1:] for fit in fits])
    width = 0.9 * min(y.std(ddof=1), stats.iqr(y) / 1.34) * len(y) ** -0.2
    f = np.array([stats.norm.pdf(y, q, width).mean() for q in np.quantile(y, taus)])
    h = (np.minimum.outer(taus, taus) - np.outer(taus, taus)) / np.outer(f, f)
    return slopes, f, h, np.linalg.inv(z.T @ z)[1:, 1:]


@pytest.mark.parametrize(
    ("statistic", "value", "df"),
    [("waq", 2.856650, 2), ("qs", 42.341508, 38), ("single", 5.763579, 2)],
)
def test_check_values(statistic, value, df):
    test = limit(ht.QuantileARCH(X, lags=2).fit(), statistic=statistic)
    assert test.statistic == pytest.approx(value, abs=1e-6)
    assert (test.df, test.pvalue) == (df, pytest.approx(stats.chi2.sf(value, df), rel=1e-5))


@pytest.mark.parametrize(("form", "power"), [("linear", 1), ("quadratic", 2)])
def test_quantile_statistics_follow_the_paper(form, power):
    results = ht.QuantileARCH(X, lags=3, form=form).fit(5)
    slopes, f, h, w = plain_parts(np.abs(X) ** power, 3, np.arange(1, 6) / 6)
    np.testing.assert_allclose(results.quantile_params.iloc[:, 1:], slopes, atol=1e-8)
    q, own = np.pad(f, 1), np.array([0, 1, 2, 3, 1.0])
    efficient = (2 * f - q[:-2] - q[2:]) * f
    for given, weights in [
        ("uniform", f**0),
        ("efficient", efficient),
        ("sparsity", 1 / f),
        (own, own),
    ]:
        weights = weights / weights.sum()
        b, cov = weights @ slopes, weights @ h @ weights * w
        assert limit(results, weights=given).statistic == pytest.approx(b @ np.linalg.solve(cov, b))
        signed = limit(results, weights=given, alternative="greater")
        assert signed.statistic == pytest.approx(b.sum() / np.sqrt(cov.sum()))
        assert signed.pvalue == pytest.approx(stats.norm.sf(signed.statistic))
    stacked = slopes.ravel() @ np.linalg.solve(np.kron(h, w), slopes.ravel())
    assert limit(results, statistic="qs").statistic == pytest.approx(stacked)
    single = slopes[4] @ np.linalg.solve(h[4, 4] * w, slopes[4])
    assert limit(results, statistic="single", tau=5 / 6).statistic == pytest.approx(single)


@pytest.mark.parametrize("statistic", ["lm", "rank"])
def test_lm_and_rank_are_n_r_squared(statistic):
    y = np.abs(X) if statistic == "lm" else -np.log(1 - 0.97 * stats.rankdata(np.abs(X)) / 151)
    rss = np.linalg.lstsq(design(y, 2), y[2:], rcond=None)[1][0]
    test = limit(ht.QuantileARCH(X, lags=2).fit(), statistic=statistic)
    assert test.statistic == pytest.approx(148 - rss / y[2:].var())


@pytest.mark.parametrize(
    "case", [c for c in cases("tests") if c["test"] == "arch_lm"], ids=lambda c: c["id"]
)
def test_quadratic_lm_is_engles(case):
    model = ht.QuantileARCH.from_formula(
        case["formula"], frame(case["data"]), form="quadratic", **case["options"]
    )
    assert limit(model.fit(), statistic="lm").statistic == pytest.approx(case["statistic"])


def test_lbs_follows_the_paper_and_is_one_sided():
    excess, past = X[2:] ** 2 / np.mean(X[2:] ** 2) - 1, X[1:-1] ** 2 + X[:-2] ** 2
    value = 148 * excess @ past / np.sqrt(excess @ excess * (148 * past @ past - past.sum() ** 2))
    test = limit(ht.QuantileARCH(X, lags=2).fit(), statistic="lbs")
    assert test.statistic == pytest.approx(value)
    assert (test.tail, test.df) == ("upper", None)
    assert test.pvalue == pytest.approx(stats.norm.sf(value))


@pytest.mark.parametrize("statistic", TITLES)
def test_a_replicate_is_the_statistic_of_a_shuffled_series(statistic):
    shuffled = np.random.default_rng(0).permuted(np.tile(X, (3, 1)), axis=1)
    fits = [ht.QuantileARCH(row, lags=2).fit() for row in shuffled]
    variant = Variant("waq", 2, 1, fits[0].taus).with_options(
        statistic, None, "uniform", "two-sided"
    )
    expected = [limit(fit, statistic=statistic).statistic for fit in fits]
    np.testing.assert_allclose(variant.replicates(shuffled), expected)


@pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
def test_a_replicate_chooses_its_own_order():
    series = np.array([sim.arch(b).draw(300)["ret"] for b in (0.4, [0, 0.4], [0, 0, 0.4])])
    fits = [ht.QuantileARCH(row, lags="bic", max_lags=4).fit() for row in series]
    assert [fit.lags for fit in fits] == [1, 2, 3]
    variant = Variant("waq", 2, 1, fits[0].taus, criterion="bic", max_lags=4)
    expected = [limit(fit).pvalue for fit in fits]
    np.testing.assert_allclose(stats.chi2.sf(variant.replicates(series), 2), expected)


def test_a_chosen_order_is_never_trusted_to_the_limit_law():
    results = ht.QuantileARCH(sim.arch(0).draw(4000)["ret"], lags="aic").fit()
    assert results.test_heteroskedasticity(n_resamples=19).method == "permutation"
    with warns("unsafe-limit") as caught:
        limit(results)
    assert "order was chosen" in note(caught, "unsafe-limit")


@ignoring("serial-correlation")  # The mean skips lag 1 on purpose.
def test_a_replicate_rebuilds_and_refits_an_autoregression():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": lfilter([1], [1, -0.5], X), "x": rng.normal(size=150)})
    mean = ht.QuantileARCH.from_formula("y ~ x + y.shift(2)", data).fit().model._mean
    assert mean.own_lags == {2: 2}
    errors, y = rng.permutation(mean.resid), list(data["y"][:2])
    for x, error in zip(data["x"][2:], errors, strict=True):
        y.append(mean.coef @ [1, x, y[-2]] + error)
    again = ht.QuantileARCH.from_formula("y ~ x + y.shift(2)", data.assign(y=y)).fit()
    np.testing.assert_allclose(mean.refit(errors[None])[0], again.resid, atol=1e-10)


@pytest.mark.parametrize(
    "process", [sim.arch(0, "cauchy"), sim.arch(0, "t3", zeros=0.3)], ids=["cauchy", "zeros"]
)
def test_default_pvalues_are_uniform_under_the_null(process):
    def test(sample):
        model = ht.QuantileARCH(sample.endog, np.ones(50))
        return model.fit().test_heteroskedasticity(n_resamples=19, rng=sample.seed)

    rates = sim.rejection_rates(
        test, process, 50, replications=150, alpha=[0.1, 0.5], progress=False
    )
    error = np.sqrt(rates["alpha"] * (1 - rates["alpha"]) / 150)
    assert (abs(rates["rate"] - rates["alpha"]) < 3 * error).all()


@pytest.mark.parametrize("statistic", TITLES)
def test_every_test_finds_strong_arch(statistic):
    results = ht.QuantileARCH(sim.arch(0.5).draw(400)["ret"]).fit()
    test = results.test_heteroskedasticity(statistic=statistic, n_resamples=99)
    assert (test.method, test.pvalue) == ("permutation", 0.01)
    assert test.statistic > test.critical_values.loc[0.01, "upper"]


@pytest.mark.parametrize(
    ("process", "options", "reason"),
    [
        (sim.arch(0, "t5"), {}, None),
        (sim.arch(0, "cauchy"), {}, "tails"),
        (sim.arch(0, zeros=0.3), {}, "tied"),
        (sim.arch(0), {"statistic": "qs"}, "density is biased"),
        (sim.arch(0), {"weights": "efficient"}, "density is biased"),
        (sim.arch(0), {"statistic": "single", "tau": 0.999}, "short for its lags"),
    ],
)
def test_auto_uses_the_limit_law_only_where_it_holds(process, options, reason):
    results = ht.QuantileARCH(process.draw(4000)["ret"], lags=3).fit()
    test = results.test_heteroskedasticity(n_resamples=19, **options)
    assert test.method == ("permutation" if reason else "asymptotic")
    assert codes(test) == (["other-statistic"] if reason else [])
    assert not reason or reason in note(test, "other-statistic")


def test_auto_keeps_permuting_an_autoregression_with_skewed_errors():
    y = lfilter([1], [1, -0.5], sim.arch(0, "chi2_4").draw(4000)["ret"])
    test = (
        ht.QuantileARCH.from_formula("y ~ y.shift(1)", {"y": y})
        .fit()
        .test_heteroskedasticity(n_resamples=19)
    )
    assert test.method == "permutation"
    assert "skewed" in note(test, "other-statistic")


def test_the_rank_test_stands_in_where_permuting_is_out_of_reach(monkeypatch):
    monkeypatch.setattr(calibration, "BEARABLE", calibration.CHEAP)
    results = ht.QuantileARCH(sim.arch(0, "cauchy").draw(4000)["ret"]).fit()
    test = results.test_heteroskedasticity()
    assert test.name.startswith("Rank test")
    assert "stands in" in note(test, "other-statistic")
    assert test.pvalue == limit(results, statistic="rank").pvalue
    assert results.test_heteroskedasticity(statistic="qs", n_resamples=19).method == "permutation"


def test_ties_warn_of_the_limit_law_and_of_a_blind_test():
    results = ht.QuantileARCH(sim.arch(0, zeros=0.3).draw(200)["ret"]).fit()
    with warns("unsafe-limit") as caught:
        limit(results)
    assert "tied" in note(caught, "unsafe-limit")
    with warns("ties"):
        test = results.test_heteroskedasticity(statistic="single", tau=0.1, n_resamples=19)
    assert test.pvalue == 1


def test_shuffles_that_leave_a_lag_constant_are_counted():
    x = np.zeros(14)
    x[5] = 1.0
    x[6] = 2.0
    results = ht.QuantileARCH(x, lags=2).fit(19)
    for statistic in ("lm", "lbs", "rank", "waq"):
        assert 0 < results.test_heteroskedasticity(statistic=statistic, n_resamples=299).pvalue <= 1


def test_a_permutation_test_of_hours_is_refused():
    results = ht.QuantileARCH(sim.arch(0).draw(20_000)["ret"], lags=5).fit()
    with pytest.raises(ht.InputError, match="operations"):
        results.test_heteroskedasticity(method="permutation", n_resamples=999_999)


def test_stacking_series_in_one_design_changes_no_slope():
    rng = np.random.default_rng(0)
    sizes = np.abs(rng.standard_cauchy((30, 61))) * (rng.random((30, 61)) > 0.3)
    taus = quantile_grid(60)
    alone = [LagRegression.of(row[None], 1).quantile_slopes(taus)[0] for row in sizes]
    np.testing.assert_allclose(LagRegression.of(sizes, 1).quantile_slopes(taus), alone, atol=1e-9)


def test_the_seed_decides_the_pvalue_and_the_workers_do_not():
    results = ht.QuantileARCH(X).fit()
    first = results.test_heteroskedasticity(n_resamples=199)
    assert results.test_heteroskedasticity(n_resamples=199, n_jobs=2) == first
    assert results.test_heteroskedasticity(n_resamples=199, rng=1).bounds != first.bounds


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"statistic": "wqa"}, "Did you mean 'waq'"),
        ({"method": "bootstrap"}, "method must be"),
        ({"alternative": "less"}, "alternative must be"),
        ({"statistic": "qs", "alternative": "greater"}, "no one-sided"),
        ({"tau": 0.5}, "needs statistic='single'"),
        ({"statistic": "single", "tau": 50}, "between 0 and 1"),
        ({"statistic": "lm", "weights": "efficient"}, "needs statistic='waq'"),
        ({"weights": [1, 2]}, "19 numbers"),
        ({"weights": np.zeros(19)}, "positive sum"),
        ({"weights": np.full(19, np.nan)}, "finite"),
        ({"n_resamples": 10**9}, "past the limit"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ht.InputError, match=message):
        ht.QuantileARCH(X).fit().test_heteroskedasticity(**options)
