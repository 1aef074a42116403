import numpy as np
import pytest
from scipy import optimize, stats

import hettest as ht
from hettest import simulation as sim
from hettest._solvers.quantile import QuantileSolver
from hettest.inference.sparsity import bridge_covariance, bridge_variance
from tests.notes import note, warns


def highs(x, y, tau):
    dual = optimize.linprog(-y, A_eq=x.T, b_eq=(1 - tau) * x.sum(axis=0), bounds=(0, 1))
    return -dual.eqlin.marginals


def model_of(process, n, seed=0):
    return ht.DQR.from_formula("y ~ x", process.draw(n, rng=seed))


def test_it_is_the_mean_of_exact_fits_on_the_trimmed_midpoints(survey):
    model = ht.DQR.from_formula("y ~ x", survey)
    results = model.fit(n_quantiles=4, trim=0.1)
    np.testing.assert_allclose(results.quantile_params.index, [0.2, 0.4, 0.6, 0.8])
    expected = [highs(model.exog, model.endog, tau) for tau in (0.2, 0.4, 0.6, 0.8)]
    np.testing.assert_allclose(results.quantile_params, expected)
    np.testing.assert_allclose(results.params, np.mean(expected, axis=0))


def test_engel(engel):
    results = ht.DQR.from_formula("foodexp ~ income", engel).fit()
    assert results.params.tolist() == pytest.approx([88.6, 0.545], rel=2e-3)
    assert results.n_quantiles == 235
    slope = ht.DQR.from_formula("foodexp ~ 0 + income", engel).fit().params["income"]
    assert slope == pytest.approx(0.635, abs=1e-3)


@pytest.mark.parametrize("trim", [0, 0.1])
def test_the_process_is_the_limit_of_fine_grids(survey, trim):
    model = ht.DQR.from_formula("y ~ x + g", survey)
    exact = model.fit(grid="process", trim=trim)
    np.testing.assert_allclose(
        exact.params, model.fit(n_quantiles=20_000, trim=trim).params, atol=2e-3
    )
    np.testing.assert_allclose(exact.bse, model.fit(trim=trim).bse, rtol=1e-6)


def test_with_no_regressor_the_process_is_the_trimmed_mean(survey):
    y = survey.y[:60]
    results = ht.DQR(y, np.ones(60)).fit(grid="process", trim=0.1)
    assert results.params["const"] == pytest.approx(stats.trim_mean(y, 0.1))


@pytest.mark.parametrize("cov_type", ["robust", "linear-scale", "iid"])
@pytest.mark.parametrize(
    ("options", "variance"),
    [
        ({"n_quantiles": 200}, 1),
        ({"n_quantiles": 1}, np.pi / 2),
        ({"trim": 0.25, "n_quantiles": 50}, 1.195),
        ({"n_quantiles": 3}, 1.133),
    ],
)
def test_the_covariance_is_that_of_the_estimator_used(cov_type, options, variance):
    """The variances are those of the same means of sample quantiles of a standard normal."""
    models = [model_of(sim.location_scale("uniform"), 6000, seed) for seed in range(12)]
    found = np.mean([model.fit(cov_type=cov_type, **options).bse for model in models], axis=0)
    np.testing.assert_allclose(found, np.sqrt(variance * np.array([4, 12]) / 6000), rtol=0.06)


def test_under_a_linear_scale_the_covariances_are_theorem_ones():
    model = model_of(sim.location_scale("uniform", "normal", lambda d: 0.2 + 2 * d["x"]), 20_000)
    x = model.exog
    rows = x @ np.linalg.inv(x.T @ (x / (x @ [0.2, 2])[:, None]))
    for cov_type in ("robust", "linear-scale"):
        bse = model.fit(cov_type=cov_type).bse
        np.testing.assert_allclose(bse, np.linalg.norm(rows, axis=0), rtol=0.05)


@pytest.mark.parametrize("n", [200, 5001])
@pytest.mark.parametrize("curve", [lambda u: 0.2 + 8 * u**2, lambda u: 2.2 - 8 * u**2])
def test_under_a_curved_scale_the_robust_errors_match_the_true_spread(curve, n):
    taus = (np.arange(50) + 0.5) / 50
    x = np.column_stack([np.ones(n), np.linspace(-0.5, 0.5, n)])
    ys = curve(x[:, 1]) * np.random.default_rng(0).normal(size=(600, n))
    truth = QuantileSolver(x).paths(ys, taus)[:, :, 1].mean(axis=1).std()

    def ratio(cov_type):
        fits = [ht.DQR(y, x).fit(n_quantiles=50, cov_type=cov_type) for y in ys[:20]]
        return np.mean([fit.bse["x1"] for fit in fits]) / truth

    assert ratio("robust") == pytest.approx(1, rel=0.12)
    if curve(0) < curve(0.5):  # Under a U the paper's formula is too small at any n.
        assert ratio("linear-scale") < 0.85


def test_no_intercept_and_a_centred_regressor():
    rng = np.random.default_rng(0)
    x = rng.normal(size=12_000)
    model = ht.DQR(x + rng.normal(size=12_000), x)
    bootstrap = model.fit(n_quantiles=50, cov_type="bootstrap", n_resamples=200).bse
    np.testing.assert_allclose(model.fit(n_quantiles=50).bse, bootstrap, rtol=0.25)


def test_clusters_see_through_repeated_rows():
    data = sim.location_scale("uniform").draw(6000, rng=0).assign(id=range(6000))
    once = ht.DQR.from_formula("y ~ x", data).fit()
    repeated = ht.DQR.from_formula("y ~ x", data.loc[data.index.repeat(4)])
    np.testing.assert_allclose(
        repeated.fit(cov_type="cluster", groups="id").bse, once.bse, rtol=0.05
    )


def test_a_random_grid_owns_up_to_its_noise():
    model = model_of(sim.location_scale("uniform"), 2000)
    fits = [
        model.fit(n_quantiles=20, grid="random", cov_type="iid", rng=seed) for seed in range(60)
    ]
    spread = np.std([fit.params["Intercept"] for fit in fits])
    assert np.mean([fit.bse["Intercept"] for fit in fits]) == pytest.approx(spread, rel=0.25)


def test_heavy_tails_warn_and_trim_mends_them():
    model = model_of(sim.location_scale("uniform", "cauchy"), 2000)
    with warns("heavy-tails") as caught:
        model.fit()
    assert "trim=0.05" in note(caught, "heavy-tails")
    low, high = model.fit(trim=0.05).conf_int(0.001).loc["x"]
    assert 0 < low < 2 < high < 4


@pytest.mark.parametrize("cov_type", ["robust", "bootstrap"])
def test_a_trimmed_fit_ignores_how_gross_an_outlier_is(cov_type):
    data = sim.location_scale("uniform").draw(150, rng=0)

    def errors(value):
        spoilt = data.assign(y=data.y.mask(data.index == 3, value))
        options = {"trim": 0.05, "cov_type": cov_type, "n_resamples": 400}
        return ht.DQR.from_formula("y ~ x", spoilt).fit(**options).bse

    np.testing.assert_allclose(errors(1e12), errors(1e3))
    assert (errors(1e12) < 2 * errors(data.y[3])).all()  # It still adds to one tail.


def test_the_efficiency_table():
    table = ht.dqr_efficiency()
    expected = {
        "normal": [0.918, 0.962, 0.994, 0.997, 1.000],
        "Laplace": [1.282, 1.178, 1.061, 1.037, 1.010],
        "t(3)": [1.795, 1.673, 1.386, 1.297, 1.163],
    }
    for law, row in expected.items():
        np.testing.assert_allclose(table.loc[law], row, atol=6e-4)
    assert ht.dqr_efficiency(stats.norm(3, 9), 1).iloc[0, 0] == pytest.approx(2 / np.pi)


def test_the_bridge_variance_is_its_quadratic_form():
    rng = np.random.default_rng(0)
    taus, weights = np.sort(rng.random(9)), rng.normal(size=9)
    assert bridge_variance(taus, weights) == pytest.approx(
        weights @ bridge_covariance(taus) @ weights
    )


@pytest.mark.parametrize(
    "options",
    [{"trim": 0.5}, {"trim": -0.1}, {"n_quantiles": 0}, {"grid": "even"}, {"cov_type": "HC3"}],
)
def test_bad_options_are_named(survey, options):
    with pytest.raises(ht.InputError, match=next(iter(options))):
        ht.DQR.from_formula("y ~ x", survey).fit(**options)
