import numpy as np
import pytest
from scipy import stats

import hettest as ht
from hettest import simulation as sim
from hettest.models.np_measure import bootstrap, hypothesis
from tests.models.np_measure import oracle
from tests.notes import codes, ignoring, note, warns

X, Y = oracle.worked_example()


@pytest.fixture(scope="module")
def fit():
    return ht.NPHetMeasure(Y, X).fit()


def kernel_matrix(h):
    return np.array([oracle.window(X, t, h)[2] for t in range(len(X))])


def silverman(e):
    return 0.9 * min(e.std(ddof=1), stats.iqr(e) / 1.349) * len(e) ** -0.2


@pytest.mark.parametrize("method", ["auto", "bootstrap", "local-bootstrap", "asymptotic"])
def test_each_method_finds_a_rising_spread(fit, method):
    test = fit.test_heteroskedasticity(method=method, n_resamples=39)
    assert test.method == method.replace("auto", "bootstrap")
    assert test.pvalue <= 0.025
    assert test.statistic > test.critical_values.loc[0.05, "upper"]


@pytest.mark.parametrize("degree", [0, 1, 2])
def test_one_tau_tests_the_leave_in_measure(degree):
    fit = ht.NPHetMeasure(Y, X).fit(degree=degree)
    test = fit.test_heteroskedasticity(0.25, n_resamples=19)
    assert test.statistic == pytest.approx(fit.measure_leave_in[0.25])


def test_the_joint_test_shares_its_draws_with_each_tau(fit):
    null = ht.NPHetMeasure(np.random.default_rng(1).normal(size=200), X).fit()
    each = null.test_heteroskedasticity().details[0].frame["p-value"]
    assert each.tolist() == [null.test_heteroskedasticity(tau).pvalue for tau in (0.25, 0.75)]


@pytest.mark.parametrize("mean", ["local", "constant"])
def test_the_limit_law_follows_its_formula(mean):
    y = np.random.default_rng(2).normal(size=200)
    fit, tau = ht.NPHetMeasure(y, X).fit(mean=mean), 0.25
    e = fit.resid.to_numpy()
    xi, width = np.sort(e)[49], silverman(e)
    f = stats.norm.pdf(e, xi, width).mean()
    v = np.var((tau - (e < xi)) / f - e) if mean == "local" else tau * (1 - tau) / f**2
    q = fit.measure_leave_in[tau] * oracle.rho(e - xi, tau).sum() / (f * v)
    k = kernel_matrix(fit.bandwidth.item())
    k /= k.sum(axis=1, keepdims=True)
    centre, variance = np.trace(k) - (k**2).sum() / 2 - 0.5, (np.trace(k) - 1) / 2
    law = stats.gamma(centre**2 / variance, scale=variance / centre)
    test = fit.test_heteroskedasticity(tau, method="asymptotic")
    np.testing.assert_allclose([test.statistic, test.pvalue], [q, law.sf(q)])
    joint = fit.test_heteroskedasticity(method="asymptotic")
    assert joint.pvalue == pytest.approx(min(1, 2 * joint.details[0].frame["p-value"].min()))
    assert joint.critical_values.loc[0.05, "upper"] == pytest.approx(law.isf(0.025))


def test_gamma_follows_the_papers_formula(fit):
    tau, n, h, e = 0.75, 200, fit.bandwidth.item(), fit.resid.to_numpy()
    u = e - oracle.quantiles(X, e, h, tau)
    k = stats.norm.pdf((X[:, None] - X) / h)
    joint_density = k / h @ stats.norm.pdf(u, 0, silverman(u)) / n
    np.fill_diagonal(k, 0)
    double_sum = (k**2 / h / joint_density[:, None] ** 2).sum() / (n * (n - 1))
    variance = 2 * (tau * (1 - tau) / oracle.rho(u, tau).mean()) ** 2 * double_sum
    expected = n * h**0.5 * fit.measure[tau] / variance**0.5
    with warns("unsafe-limit") as caught:
        test = fit.test_heteroskedasticity(tau, statistic="gamma", method="asymptotic")
    assert "Gamma" in note(caught, "unsafe-limit")
    np.testing.assert_allclose([test.statistic, test.pvalue], [expected, stats.norm.sf(expected)])
    assert fit.test_heteroskedasticity(tau, statistic="gamma").statistic == test.statistic


@pytest.mark.parametrize(
    ("design", "mean", "rounded"),
    [("centered", lambda d: 5 * d["x"], False), ("schooling", lambda d: d["x"] / 2, True)],
)
@ignoring("ties")
def test_size(design, mean, rounded):
    process, rejections = sim.location_scale(design, mean=mean), 0
    for seed in range(200):
        data = process.draw(200, rng=seed)
        fit = ht.NPHetMeasure(data["y"].round() if rounded else data["y"], data["x"]).fit()
        rejections += fit.test_heteroskedasticity(n_resamples=19, rng=seed).reject(0.1)
    assert 6 <= rejections <= 32  # 20 expected, with a standard deviation of 4.2


@pytest.mark.parametrize("method", ["bootstrap", "local-bootstrap"])
@pytest.mark.parametrize("by_tiles", [False, True])
def test_workers_change_nothing(method, by_tiles, monkeypatch):
    monkeypatch.setattr(hypothesis, "_MANY_WEIGHTS", 0 if by_tiles else np.inf)
    x, y = np.random.default_rng(3).normal(size=(2, 300))
    fit = ht.NPHetMeasure(y, x).fit(n_jobs=2)
    count = 19 if by_tiles else 59
    one, two = (
        fit.test_heteroskedasticity(method=method, n_resamples=count, n_jobs=k) for k in (1, 2)
    )
    assert one == two


def test_auto_leaves_the_bootstrap_only_for_a_law_that_holds():
    x, y = np.random.default_rng(4).normal(size=(2, 5000))
    model, many = ht.NPHetMeasure(y, x), 1_000_000
    assert model.fit().test_heteroskedasticity(n_resamples=many).method == "asymptotic"
    with pytest.raises(ht.InputError, match="HETTEST_MAX_OPERATIONS"):
        model.fit(support=(0, None)).test_heteroskedasticity(n_resamples=many)
    with pytest.raises(ht.InputError, match="HETTEST_MAX_OPERATIONS"):
        ht.NPHetMeasure(y + x**2, x).fit().test_heteroskedasticity(n_resamples=many)


@ignoring("outliers")
def test_a_gross_outlier_is_not_taken_for_heteroskedasticity():
    rng, rejections = np.random.default_rng(7), 0
    for seed in range(60):
        x, errors = rng.uniform(-2, 2, 200), np.append(rng.normal(size=199), 300)
        test = (
            ht.NPHetMeasure(x + errors, x).fit().test_heteroskedasticity(n_resamples=19, rng=seed)
        )
        rejections += test.reject()
    assert "outliers" in codes(test)
    assert rejections <= 8  # 3 expected, with a standard deviation of 1.7


def test_coarse_rounding_in_a_large_sample_warns():
    rng = np.random.default_rng(8)
    x = rng.integers(10, size=3000)
    with warns("ties") as caught:
        fit = ht.NPHetMeasure(np.rint(x / 3 + rng.normal(size=3000)), x).fit()
    assert "rounded to steps" in note(caught, "ties")
    with warns("ties") as caught:
        fit.test_heteroskedasticity(n_resamples=19)
    assert "very small p-value" in note(caught, "ties")


def test_the_limit_law_warns_or_refuses_where_it_fails():
    rng = np.random.default_rng(5)
    x, noise = rng.uniform(-2, 2, (200, 2)), rng.normal(size=200)
    with warns("unsafe-limit") as caught:
        ht.NPHetMeasure(noise, x).fit().test_heteroskedasticity(method="asymptotic")
    assert "several regressors" in note(caught, "unsafe-limit")
    curved = ht.NPHetMeasure(2 * np.sin(3 * x[:, 0]) + noise, x[:, 0])
    with warns("unsafe-limit") as caught:
        curved.fit().test_heteroskedasticity(method="asymptotic")
    assert "curved mean" in note(caught, "unsafe-limit")
    for options in ({"degree": 1}, {"support": (0, 1)}):
        with pytest.raises(ht.InputError, match="method='bootstrap'"):
            curved.fit(**options).test_heteroskedasticity(method="asymptotic")


def test_markov_paths_keep_persistence_and_ties():
    rng = np.random.default_rng(6)
    x = np.zeros((400, 2))
    for t in range(1, 400):
        x[t] = 0.8 * x[t - 1, 0] + rng.normal(), rng.integers(3)
    paths = bootstrap.markov_paths(rng, 10, x)
    assert set(paths[:, :, 1].ravel()) == {0, 1, 2}
    assert not np.isin(paths[:, :, 0], x[:, 0]).any()
    assert 0.5 < np.corrcoef(paths[:, 1:, 0].ravel(), paths[:, :-1, 0].ravel())[0, 1] < 0.8
