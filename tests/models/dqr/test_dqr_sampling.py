"""DQR with clusters and survey weights, and what a fit tells its reader."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hettest as ht
from hettest.exceptions import collected_doubts
from hettest.inference.sparsity import neighbouring_levels
from hettest.models.dqr import estimator
from tests.notes import codes, ignoring, note, warns

CHEAP = {"n_quantiles": 1}


def firms(seed, growth=0.0, count=40, size=8):
    """x and half of the errors' variance are shared within a firm."""
    rng = np.random.default_rng(seed)
    firm = np.arange(count * size) // size
    x, w = rng.random(count)[firm], rng.integers(1, 4, firm.size)
    errors = rng.normal(size=count)[firm] + rng.normal(size=firm.size)
    return pd.DataFrame({"y": x + np.exp(growth * x) * errors, "x": x, "firm": firm, "w": w})


@pytest.mark.parametrize("grid", ["midpoint", "process"])
def test_whole_weights_are_repeated_rows(grid):
    data = firms(0, growth=1)
    repeated = data.loc[data.index.repeat(data.w)]
    weighted, expected = (
        ht.DQR.from_formula("y ~ x", rows, cluster="firm", sample_weights=w).fit(grid=grid, **n)
        for rows, w in ((data, "w"), (repeated, None))
        for n in [{"n_quantiles": 101} if grid == "midpoint" else {}]
    )
    np.testing.assert_allclose(weighted.params, expected.params)
    np.testing.assert_allclose(
        weighted.predict_interval({"x": [0.5]}), expected.predict_interval({"x": [0.5]}), rtol=0.05
    )


def test_a_weighted_constant_has_the_error_of_a_weighted_mean():
    rng = np.random.default_rng(0)
    y = rng.normal(size=12_000)
    w = np.where(y > 0.5, 0.2, 1.0)
    results = ht.DQR(y, np.ones(len(y)), sample_weights=w).fit(n_quantiles=200)
    mean = np.average(y, weights=w)
    assert results.params["const"] == pytest.approx(mean, abs=0.005)
    assert results.bse["const"] == pytest.approx(np.linalg.norm(w * (y - mean)) / w.sum(), rel=0.03)


def test_clusters_are_declared_in_either_place():
    data = firms(0)
    declared = ht.DQR.from_formula("y ~ x", data, cluster="firm").fit()
    by_groups = ht.DQR.from_formula("y ~ x", data).fit(cov_type="cluster", groups="firm")
    assert (declared.cov_type, declared.df_resid) == ("cluster", 39)
    np.testing.assert_allclose(by_groups.bse, declared.bse)
    assert by_groups.test_heteroskedasticity() == declared.test_heteroskedasticity()
    bootstrap = declared.model.fit(n_quantiles=20, cov_type="bootstrap", n_resamples=200)
    np.testing.assert_allclose(bootstrap.bse, declared.bse, rtol=0.2)  # Without clusters, half.


def test_the_clustered_statistic_is_its_formula():
    data, taus = firms(0, size=7, count=41), np.linspace(0.05, 0.95, 19)
    e = ht.QuantReg.from_formula("y ~ x", data).fit().resid.round(12).to_numpy()
    z, h = data.x - data.x.mean(), neighbouring_levels(taus, len(e))
    slopes = np.diff(np.quantile(e, h), axis=0) / np.diff(stats.norm.ppf(h), axis=0)
    signs = np.sign(e[:, None] - np.quantile(e, taus))
    influence = (signs - signs.mean(axis=0)) * slopes / stats.norm.pdf(stats.norm.ppf(taus))
    influence -= influence.mean(axis=1, keepdims=True)
    sums = pd.DataFrame(influence).mul(z, axis=0).groupby(data.firm).sum()
    found = ht.DQR.from_formula("y ~ x", data, cluster="firm").fit(**CHEAP).test_process()
    np.testing.assert_allclose(found["T"], sums.sum() ** 2 / (sums**2).sum())


@pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
@pytest.mark.parametrize(("growth", "low", "high"), [(0, 0.13, 0.27), (2, 0.8, 1)])
def test_the_size_and_power_of_the_clustered_test(growth, low, high):
    """At the 20% level, 150 samples have a Monte Carlo error of 0.033."""
    tests = [
        ht.DQR.from_formula("y ~ x", firms(seed, growth), cluster="firm", sample_weights="w")
        .fit(**CHEAP)
        .test_heteroskedasticity(n_resamples=19)
        for seed in range(20 if growth else 150)
    ]
    assert low <= np.mean([test.reject(0.2) for test in tests]) <= high
    assert "clustered by firm" in tests[0].name
    assert tests[0].method == "bootstrap"


@pytest.mark.parametrize("options", [{"cluster": "firm"}, {"sample_weights": "w"}])
@ignoring("serial-correlation")
def test_neither_order_nor_units_matter(options, tmp_path):
    def outcome(data):
        ht.DQR.from_formula("y ~ x", data, **options).fit().save(tmp_path / "fit")
        results = ht.load(tmp_path / "fit")
        test = results.test_heteroskedasticity(n_resamples=99)
        assert ("clustered by" if "cluster" in options else "survey-weighted") in test.name
        return [results.tvalues["x"], test.statistic, test.pvalue]

    data = firms(0, count=21, size=5)
    other = data.assign(y=1e9 * data.y, x=data.x + 1e6, w=data.w / 7, firm=-data.firm)
    assert outcome(other.sample(frac=1, random_state=0)) == pytest.approx(outcome(data), rel=1e-4)


@pytest.mark.parametrize("statistic", ["sup", "scale"])
def test_signs_and_the_limit_agree_with_many_rows(statistic):
    data = firms(0, count=6000, size=1)
    results = ht.DQR.from_formula("y ~ x", data, sample_weights="w").fit(**CHEAP)
    signs, limit = (
        results.test_heteroskedasticity(statistic=statistic, method=method, n_resamples=499)
        for method in ("sign-flip", "auto")
    )
    assert (signs.method, limit.method) == ("sign-flip", "asymptotic")
    assert signs.pvalue == pytest.approx(limit.pvalue, abs=0.07)


@pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
@pytest.mark.parametrize(
    ("formula", "count", "message"),
    [("y ~ x", 5, "Too few clusters"), ("y ~ x + I(firm == 3)", 40, "marks only one cluster")],
)
def test_what_the_clustered_test_refuses(formula, count, message):
    results = ht.DQR.from_formula(formula, firms(0, count=count), cluster="firm").fit(**CHEAP)
    with pytest.raises(ht.InputError, match=message):
        results.test_heteroskedasticity()


def test_very_unequal_clusters_warn():
    data = firms(0)
    with warns("unequal-clusters") as caught:
        ht.DQR.from_formula("y ~ x", data, cluster=data.firm.clip(upper=29)).fit()
    assert "30 clusters of firm" in note(caught, "unequal-clusters")


@pytest.mark.parametrize(
    ("errors", "growth", "expected"),
    [(stats.lognorm(1), 4, 1), (stats.lognorm(1), 0, 0), (stats.t(3), 4, 0)],
)
def test_trimming_warns_where_it_moves_the_slope(errors, growth, expected):
    rng, warned = np.random.default_rng(0), []
    for _ in range(25):
        x = np.column_stack([np.ones(300), rng.random(300)])
        y = (1 + growth * x[:, 1]) * errors.rvs(300, random_state=rng)
        with collected_doubts():
            results = ht.DQR(y, x).fit(cov_type="linear-scale", trim=0.05, n_quantiles=50)
        warned.append("trimmed-skew" in codes(results))
    assert np.mean(warned) == pytest.approx(expected, abs=0.15)


def test_a_long_tail_on_one_side_is_not_advised_to_be_trimmed():
    rng = np.random.default_rng(0)
    x = np.column_stack([np.ones(1000), rng.random(1000)])
    with warns("skewed-tails") as caught:
        ht.DQR(rng.pareto(1.2, 1000), x).fit(cov_type="iid")
    assert "trim" not in note(caught, "skewed-tails")


@pytest.mark.parametrize("kind", [ht.DQR, ht.RankScoreHet, ht.QuantReg])
def test_very_high_leverage_warns(kind, survey):
    data = survey.assign(x=survey.x.mask(survey.index == 0, 15))
    with warns("very-high-leverage") as caught:
        kind.from_formula("y ~ x", data).fit()
    assert re.search(r": row 0 holds 8\d% .* on x", note(caught, "very-high-leverage"))


def test_engels_fit_says_how_it_differs_from_least_squares_and_does_not_warn(engel):
    results = ht.DQR.from_formula("foodexp ~ income", engel).fit()
    assert codes(results) == ["high-leverage", "least-squares-differs"]
    leverage, differs = results.notes
    assert f"row {engel.income.idxmax()} holds 25% of the information on income" in leverage
    assert "income (0.5451 against 0.4852)" in differs


def test_a_long_fit_shows_progress_and_changes_nothing(survey, monkeypatch, capsys):
    model = ht.DQR.from_formula("y ~ x", survey)
    whole = model.fit(cov_type="iid")
    monkeypatch.setattr(estimator, "_CELLS_PER_TASK", 1000)
    np.testing.assert_allclose(
        model.fit(cov_type="iid", progress=True).path.coefs, whole.path.coefs
    )
    assert "Quantiles" in capsys.readouterr().err


def test_the_paths_band_is_quantregs_interval(engel):
    axes = ht.DQR.from_formula("foodexp ~ income", engel).fit().plot().axes[0]
    taus, values = axes.collections[0].get_paths()[0].vertices.T
    expected = ht.QuantReg.from_formula("foodexp ~ income", engel).fit().conf_int().loc["income"]
    np.testing.assert_allclose(np.sort(values[np.isclose(taus, 0.5)]), expected)


def test_the_prediction_band_is_smooth_with_several_regressors():
    data = firms(0, growth=1)
    axes = ht.DQR.from_formula("y ~ x + w", data).fit(cov_type="iid").fit_scale().plot().axes[0]
    grid, mean = axes.lines[1].get_data()
    np.testing.assert_allclose(mean, grid)
    edge = axes.collections[0].get_paths()[0].vertices[1 : len(grid) + 1, 1]
    assert np.abs(np.diff(edge, 2)).max() < 1e-4


@pytest.mark.filterwarnings("ignore::hettest.HettestWarning")
@pytest.mark.parametrize(("count", "noted"), [(25, True), (50, False)])
def test_a_moderate_number_of_clusters_gets_a_note(engel, count, noted):
    results = ht.DQR.from_formula("foodexp ~ income", engel, cluster=engel.index % count).fit()
    assert ("moderate-clusters" in codes(results)) is noted
