import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import hettest as ht
from tests.notes import notes_of, warns


def fit(frame, formula="y ~ x", scale="~ z"):
    return ht.RankScoreHet.from_formula(formula, frame, scale=scale).fit()


def outcomes(results):
    tests = [
        results.test_heteroskedasticity(statistic=statistic, method=method, n_resamples=99)
        for statistic in ("rank-score", "aligned")
        for method in ("asymptotic", "permutation")
    ]
    tests += [results.test_regression(method=method) for method in ("asymptotic", "permutation")]
    ratios = results.scale_params / results.scale_bse
    return [*(t.statistic for t in tests), *(t.pvalue for t in tests), *ratios]


def test_params_are_the_median_regression(frame):
    results, median = fit(frame), ht.QuantReg.from_formula("y ~ x", frame).fit()
    pd.testing.assert_series_equal(results.params, median.params)
    pd.testing.assert_series_equal(results.bse, median.bse)


def test_arrays_give_the_formula_s_numbers_and_gain_an_intercept(frame):
    results = ht.RankScoreHet(*(frame[name].to_numpy() for name in "yxz")).fit()
    assert [*results.params.index, *results.scale_params.index] == ["const", "x1", "z1"]
    assert "An intercept was added" in results.summary().as_text()
    assert outcomes(results) == pytest.approx(outcomes(fit(frame)))
    np.testing.assert_allclose(results.predict([0.0, 2]), fit(frame).predict({"x": [0, 2]}))


def test_scale_params_maximise_the_t3_likelihood(frame):
    results = fit(frame)
    used = results.resid.abs() > 1e-12
    e, z = results.resid[used], frame.z[used]
    best = optimize.minimize(
        lambda g: -stats.t.logpdf(e, 3, scale=np.exp(g[0] + g[1] * z)).sum(), [0, 0]
    )
    assert results.scale_params["z"] == pytest.approx(best.x[1], abs=1e-4)


def test_scale_bse_is_the_spread_of_the_estimates_under_skewed_errors():
    rng = np.random.default_rng(0)
    x = rng.random(400)
    fits = [
        ht.RankScoreHet(np.exp(0.3 * x) * (e - 1), x).fit() for e in rng.lognormal(size=(500, 400))
    ]
    gamma, bse = np.array([(f.scale_params.iloc[0], f.scale_bse.iloc[0]) for f in fits]).T
    assert gamma.mean() == pytest.approx(0.3, abs=0.04)
    assert bse.mean() == pytest.approx(gamma.std(), rel=0.1)


@pytest.mark.parametrize("ties", ["none", "y", "all", "zeros"])
def test_units_and_row_order_change_nothing(frame, ties):
    frame = {
        "none": frame,
        "y": frame.round({"y": 0}),
        "all": frame.assign(z=3 * frame.z).round(),
        "zeros": frame.assign(y=frame.y.where(frame.index % 5 < 2, 0)),
    }[ties]
    expected = outcomes(fit(frame))
    for changed in [
        frame.sample(frac=1, random_state=0),
        frame.sort_values("z"),
        frame.assign(y=frame.y * 1e-9, x=frame.x * 1e9, z=frame.z * 1e-9),
        frame.assign(x=frame.x + 1e6, z=frame.z + 1e6),
    ]:
        assert outcomes(fit(changed)) == pytest.approx(expected, rel=1e-5)
        scores = fit(changed).rank_scores(0.41).sort_index()
        np.testing.assert_allclose(scores, fit(frame).rank_scores(0.41), atol=1e-6)


def test_inputs_are_untouched(frame):
    arrays = [frame[name].to_numpy(copy=True) for name in "yxz"]
    before = frame.copy()
    outcomes(fit(frame))
    outcomes(ht.RankScoreHet(*arrays).fit())
    pd.testing.assert_frame_equal(frame, before)
    np.testing.assert_array_equal(arrays, before.to_numpy().T)
    assert all(array.flags.writeable for array in arrays)


def test_memory_grows_like_the_rows():
    def peak(n):
        y, x, z = np.random.default_rng(0).normal(size=(3, n))
        tracemalloc.start()
        ht.RankScoreHet(y, x, z).fit().test_heteroskedasticity()
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(100)
    assert peak(20_000) < 12 * peak(2_000)


def test_saved_and_pickled_results_work_as_before(frame, tmp_path):
    results = fit(frame, "y ~ 0 + np.exp(x)")
    results.save(tmp_path / "fit")
    for copy in (ht.load(tmp_path / "fit"), pickle.loads(pickle.dumps(results))):
        assert copy.summary().as_text() == results.summary().as_text()
        assert copy.test_regression() == results.test_regression()
        pd.testing.assert_series_equal(copy.predict(frame[:3]), results.predict(frame[:3]))


def test_incomplete_rows_leave_both_designs(frame):
    frame.loc[3, "z"] = np.nan
    assert 3 not in fit(frame).rank_scores(0.5).index
    assert "1 dropped" in fit(frame).summary().as_text()


@pytest.mark.parametrize("scale", ["~ z", "~ x + z", "~ 1"])
@pytest.mark.parametrize("kind", ht.RankScoreHetResults.plot_kinds)
def test_plots_show_every_row(frame, kind, scale):
    ax = Figure().add_subplot()
    assert fit(frame, scale=scale).plot(kind, ax=ax) is ax.figure
    assert len(ax.lines[0].get_xdata()) == 80


def test_a_category_of_one_row_has_no_scale(frame):
    frame["g"] = ["rare"] + ["a", "b"] * 39 + ["a"]
    with warns("few-rows", "very-high-leverage") as caught:
        results = fit(frame, "y ~ x + g", None)
    assert all("g[T.rare]" in each for each in notes_of(caught))
    assert results.scale_params.isna().to_dict() == {"g[T.b]": False, "g[T.rare]": True, "x": False}


def test_bad_data_are_refused(frame):
    for data, message in [
        (frame.assign(y=1.0), "constant"),
        (frame.assign(y=2 * frame.x), "exactly"),
        (frame[:4], "Too few rows"),
    ]:
        with pytest.raises(ht.InputError, match=message):
            fit(data)
    with pytest.raises(ht.InputError, match="tau"):
        fit(frame).rank_scores(1.5)


@pytest.mark.parametrize("seed", range(60))
def test_awkward_data_give_a_p_value_or_an_input_error(seed):
    rng = np.random.default_rng(seed)
    n = rng.choice([6, 9, 20, 60])

    def column():
        return [
            rng.normal(size=n),
            rng.integers(0, 3, n) - 1.0,
            1.0 * (rng.random(n) < 0.2),
            rng.standard_cauchy(n) ** 5,
            rng.normal(size=n) * (rng.random(n) < 0.2),
        ][rng.integers(5)]

    y, x, z = column(), np.column_stack([column(), column()]), column()
    for call in [
        lambda r: r.test_heteroskedasticity(statistic="rank-score", method="permutation"),
        lambda r: r.test_heteroskedasticity(statistic="aligned", n_resamples=19),
        lambda r: r.test_regression(),
    ]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ht.HettestWarning)
            try:
                results = ht.RankScoreHet(y, x, z).fit()
                test = call(results)
            except ht.InputError:
                continue
        assert np.isfinite([*results.params, *results.bse, test.statistic]).all()
        assert 0 <= test.pvalue <= 1
