"""QuantileARCH with a memory, and with gains and losses apart."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.optimize import linprog

import hettest as ht
from benchmarks.garch_series import BURN_IN, gjr, linear_path
from hettest.models.quantile_arch.memory import TESTED_DECAYS, LargestNormal


def series(n, gains=1.0, losses=1.0, seed=0):
    shocks = np.random.default_rng(seed).standard_normal(n + BURN_IN)
    return linear_path(0.2, gains, losses, 0.85, shocks)[0]


X = series(300, 0.5, 1.5)


def written_out(x, lags, decay, asymmetric, power=1):
    """The design as the sums that define it, with a last row for the next period."""
    size = np.abs(x) ** power
    parts = [size * (x > 0), size * (x < 0)] if asymmetric else [size]
    rows = []
    for t in range(lags, len(x) + 1):
        weights = decay ** np.arange(t - lags + 1)
        recent = [part[t - j] for j in range(1, lags) for part in parts]
        memory = [
            (1 - decay) * weights @ part[t - lags :: -1] + decay * weights[-1] * part.mean()
            for part in parts
        ]
        rows.append([1, *recent, *memory])
    return np.array(rows)


@pytest.mark.parametrize(
    ("lags", "asymmetric", "form"),
    [(1, False, "linear"), (2, True, "linear"), (1, True, "quadratic")],
)
def test_the_fit_is_a_linear_program_on_the_written_out_memory(lags, asymmetric, form):
    model = ht.QuantileARCH(X, lags=lags, form=form, memory=0.8, asymmetric=asymmetric)
    fit, power = model.fit(3), model.power
    z, y = written_out(X, lags, 0.8, asymmetric, power), np.abs(X[lags:]) ** power
    for tau, coef in fit.quantile_params.iterrows():
        dual = linprog(-y, A_eq=z[:-1].T, b_eq=(1 - tau) * z[:-1].sum(axis=0), bounds=(0, 1))
        np.testing.assert_allclose(coef, -dual.eqlin.marginals, atol=1e-6)
    scales = np.append(fit.conditional_scale, fit.forecast_scale())
    np.testing.assert_allclose(scales**power, np.maximum(z @ fit.params, scales.min() ** power))
    assert np.mean(fit.std_resid**2) == pytest.approx(1)
    assert (fit.lags, fit.decay, fit.decay_bse) == (lags, 0.8, None)


def test_no_memory_is_the_papers_model():
    plain, zero = (ht.QuantileARCH(X, np.ones(300), 2, memory=d).fit() for d in (None, 0))
    np.testing.assert_allclose(zero.params, plain.params)
    np.testing.assert_allclose(zero.cov, plain.cov)
    one_sided = plain.test_heteroskedasticity(alternative="greater", n_resamples=19)
    assert zero.test_heteroskedasticity(n_resamples=19).statistic == one_sided.statistic
    assert plain.decay is None


def test_the_decay_has_the_least_check_loss():
    x = series(1000)

    def loss(decay):
        fit = ht.QuantileARCH(x, memory=decay).fit()
        u = np.abs(x[1:, None]) - written_out(x, 1, decay, False)[:-1] @ fit.quantile_coef.T
        return np.sum(u * (fit.taus - (u < 0)))

    chosen = ht.QuantileARCH(x, memory="auto").fit().decay
    assert loss(chosen) < min(map(loss, [0, 0.5, chosen - 0.02, chosen + 0.02, 0.98]))


def test_a_long_series_recovers_the_truth():
    fit = ht.QuantileARCH(series(20_000, 0.4, 1.6), memory="auto", asymmetric=True).fit()
    assert list(fit.params.index) == ["const", "memory_gains", "memory_losses"]
    assert (abs(fit.params - [0.2, 0.4, 1.6]) < 3 * fit.bse).all()
    assert abs(fit.decay - 0.85) < 3 * fit.decay_bse < 0.03
    assert fit.wald_test("memory_gains = memory_losses").pvalue < 1e-6


def test_standard_errors_allow_for_the_decay():
    fits = [ht.QuantileARCH(series(1500, seed=s), memory="auto").fit(5) for s in range(100)]
    estimates = [[*f.params, f.decay, *f.quantile_params.iloc[3]] for f in fits]
    errors = [[*f.bse, f.decay_bse, *f.quantile_bse.iloc[3]] for f in fits]
    # A standard deviation from 100 samples has a relative error of 7%, or more with skewness.
    np.testing.assert_allclose(np.mean(errors, axis=0), np.std(estimates, axis=0), rtol=0.25)


def test_the_test_takes_the_largest_over_the_decays():
    def limit_test(memory, **options):
        fit = ht.QuantileARCH(X, memory=memory).fit()
        return fit.test_heteroskedasticity(method="asymptotic", **options)

    each, largest = [limit_test(decay) for decay in TESTED_DECAYS], limit_test("auto")
    least = min(test.pvalue for test in each)
    assert largest.statistic == pytest.approx(max(test.statistic for test in each))
    assert least < largest.pvalue < 5 * least
    both = limit_test("auto", alternative="two-sided")
    assert both.statistic == pytest.approx(largest.statistic**2)
    assert both.pvalue == pytest.approx(10 * least)


@pytest.mark.parametrize(("n", "method"), [(800, "permutation"), (1100, "asymptotic")])
def test_the_limit_waits_for_a_series_much_longer_than_the_memory(n, method):
    fit = ht.QuantileARCH(np.random.default_rng(0).normal(size=n), memory="auto").fit()
    assert fit.test_heteroskedasticity(n_resamples=19).method == method


def test_the_limit_is_close_to_simulated_normals():
    d = np.array(TESTED_DECAYS)
    correlation = np.sqrt(np.outer(1 - d**2, 1 - d**2)) / (1 - np.outer(d, d))
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(5), correlation, 200_000)
    limit = LargestNormal(np.diag(correlation, 1))
    for level in (0.05, 0.01):  # A bound, so the true rate is a little lower.
        assert 0.9 * level < np.mean(draws.max(axis=1) > limit.isf(level)) < 1.05 * level


def test_the_test_holds_its_size_and_sees_a_garch():
    def rate(process, replications):
        def test(sample):
            fit = ht.QuantileARCH(sample.endog, memory="auto").fit(3)
            return fit.test_heteroskedasticity(n_resamples=19, rng=sample.seed)

        found = ht.simulation.rejection_rates(test, process, 250, replications=replications)
        return found["rate"].item()

    low, high = stats.binom.interval(0.99, 100, 0.05)
    assert low <= round(100 * rate(ht.simulation.arch(0, "t3"), 100)) <= high
    assert rate(gjr(0.08, 0, 0.9, "t5"), 30) > 0.5


@pytest.mark.parametrize("statistic", ["waq", "single", "qs", "lm", "lbs", "rank"])
@pytest.mark.parametrize("memory", [None, "auto"])
def test_every_statistic_sees_asymmetric_arch(statistic, memory):
    fit = ht.QuantileARCH(series(600, 0.8, 1.6), lags=2, memory=memory, asymmetric=True).fit(3)
    test = fit.test_heteroskedasticity(statistic=statistic, n_resamples=19, method="permutation")
    assert test.reject()
    assert "asymmetric ARCH(2)" in test.name


def test_clustering_that_is_left_is_noted():
    def notes(memory):
        fits = [ht.QuantileARCH(series(2000, seed=s), memory=memory).fit(5) for s in range(20)]
        return [note for fit in fits for note in fit.notes if note.code == "clustering-left"]

    short = notes(None)
    assert len(short) >= 18
    assert 'memory="auto"' in short[0]
    assert len(notes("auto")) <= 1


def test_the_options_are_saved_and_reported(tmp_path):
    data = pd.DataFrame({"ret": X})
    fit = ht.QuantileARCH.from_formula("ret ~ 1", data, memory="auto", asymmetric=True).fit()
    fit.save(tmp_path / "fit.zip")
    copy = ht.load(tmp_path / "fit.zip")
    assert (copy.model.memory, copy.model.asymmetric) == ("auto", True)
    assert copy.forecast_quantile(0.05) == fit.forecast_quantile(0.05)
    assert f"decay {fit.decay:g} (std err" in str(copy.summary(test=False))
    assert json.loads(json.dumps(copy.to_dict(test=False)))["decay_bse"] == fit.decay_bse


@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"memory": bad}, "memory must") for bad in (1, -0.1, np.nan, True, "long", [0.9])),
        ({"asymmetric": "yes"}, "asymmetric must"),
        ({"memory": "auto", "lags": "bic"}, "cannot be combined with memory"),
        ({"asymmetric": True, "lags": 70}, "Use at most 59"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ht.InputError, match=message):
        ht.QuantileARCH(X, **options)


def test_asymmetry_needs_both_signs():
    with pytest.raises(ht.InputError, match="both gains and losses"):
        ht.QuantileARCH(np.abs(X), asymmetric=True).fit()
