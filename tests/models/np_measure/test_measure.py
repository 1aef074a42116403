import numpy as np
import pytest
from statsmodels.regression.linear_model import OLS

import hettest as ht
from tests.models.np_measure import oracle
from tests.notes import note, warns

X, Y = oracle.worked_example()


def regressors(kind, n, rng):
    return {
        "uniform": lambda: rng.uniform(-2, 2, n),
        "isolated": lambda: np.append(rng.normal(size=n - 2), [9.0, -40.0]),
        "discrete": lambda: np.append(rng.choice([9.0, 12, 12, 13, 14, 16, 16], n - 1), 20),
        "two": lambda: rng.normal(size=(n, 2)) * [1, 30],
        "mixed": lambda: np.column_stack([rng.integers(0, 3, n), rng.normal(size=n)]),
    }[kind]()


def sample(kind, n):
    rng = np.random.default_rng(0)
    x = regressors(kind, n, rng)
    first = x.reshape(n, -1)[:, 0]
    return x, np.sin(first) + (1 + 0.2 * np.abs(first)) * rng.normal(size=n)


def test_worked_values():
    model = ht.NPHetMeasure(Y, X)
    fit = model.fit(taus=0.25, bandwidth=0.5, mean_bandwidth=0.15)
    assert fit.measure[0.25] == pytest.approx(0.044909168, abs=1e-9)
    assert fit.measure_leave_in[0.25] == pytest.approx(0.068632727, abs=1e-9)
    constant = model.fit(taus=0.25, bandwidth=0.5, mean="constant")
    assert constant.measure[0.25] == pytest.approx(0.118627652, abs=1e-9)


@pytest.mark.parametrize("kind", ["uniform", "isolated", "discrete", "two", "mixed"])
@pytest.mark.parametrize(
    ("degree", "n", "taus"), [(0, 400, (0.9, 0.25)), (1, 40, 0.3), (2, 60, 0.7)]
)
def test_matches_a_plain_loop(kind, degree, n, taus):
    x, y = sample(kind, n)
    fit = ht.NPHetMeasure(y, x).fit(taus, degree=degree)
    e = y - oracle.mean_matrix(x, fit.mean_bandwidth.to_numpy()) @ y
    np.testing.assert_allclose(fit.resid, e, atol=1e-8)
    h = fit.bandwidth.to_numpy()
    for tau in fit.taus:
        left, bse = oracle.measure(e, oracle.quantiles(x, e, h, tau, degree), tau)
        q = oracle.quantiles(x, e, h, tau, degree, leave_out=False)
        kept, _ = oracle.measure(e, q, tau)
        found = [
            fit.measure[tau],
            fit.measure_leave_in[tau],
            fit.bse[tau],
            *fit.conf_int(method="midpoint").loc[tau],
        ]
        ends = (left + kept) / 2 + np.array([-1, 1]) * 1.959964 * bse
        np.testing.assert_allclose(found, [left, kept, bse, *ends], atol=1e-6)
        np.testing.assert_allclose(fit.predict_quantiles()[tau], y - e + q, atol=1e-6)


def test_narrow_windows_match_a_plain_loop():
    """Here most rows lie outside each tile's window."""
    x, y = sample("uniform", 900)
    fit = ht.NPHetMeasure(y, x).fit(0.1, mean="constant", bandwidth=0.03)
    expected, _ = oracle.measure(y, oracle.quantiles(x, y, 0.03, 0.1), 0.1)
    assert fit.measure[0.1] == pytest.approx(expected, abs=1e-12)


def test_the_papers_recipe():
    with warns("biased-mean") as caught:
        fit = ht.NPHetMeasure(Y, X).fit(
            mean="nadaraya-watson", bandwidth="paper", mean_bandwidth="paper"
        )
    assert "Nadaraya-Watson" in note(caught, "biased-mean")
    h, b = X.std(ddof=1) * 200 ** (-1 / 3), 1.5 * X.std(ddof=1) * 200 ** (-1 / 4)
    e = Y - oracle.mean_matrix(X, b, "nadaraya-watson") @ Y
    expected, _ = oracle.measure(e, oracle.quantiles(X, e, h, 0.75), 0.75)
    assert fit.measure[0.75] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize(("amplitude", "halvings"), [(0, 0), (6, 1)])
def test_automatic_bandwidths(amplitude, halvings):
    y = Y + amplitude * np.sin(4 * X)
    fit = ht.NPHetMeasure(y, X).fit()
    h = (
        2.5
        * min(X.std(ddof=1), np.subtract(*np.quantile(X, [0.75, 0.25])) / 1.349)
        / 200 ** (1 / 3)
    )
    matrices = [oracle.mean_matrix(X, 0.3 * h / 2**k) for k in range(4)]
    errors = [np.sum(((y - s @ y) / (1 - np.diag(s))) ** 2) for s in matrices]
    assert np.argmax(np.diff(errors) >= 0) == halvings
    assert fit.bandwidth.item() == pytest.approx(h)
    assert fit.mean_bandwidth.item() == pytest.approx(0.3 * h / 2**halvings)


def test_support_is_closed_and_weights_only_the_losses():
    x, y = sample("discrete", 200)
    fit = ht.NPHetMeasure(y, x).fit(0.25, support=(12, 14))
    e = fit.resid.to_numpy()
    q = oracle.quantiles(x, e, fit.bandwidth.item(), 0.25)
    expected = oracle.measure(e, q, 0.25, (x >= 12) & (x <= 14))
    np.testing.assert_allclose([fit.measure.item(), fit.bse.item()], expected)


def test_spellings_of_a_support():
    x, y = sample("two", 200)
    model = ht.NPHetMeasure(y, x)
    by_name = model.fit(support={"x2": (0, None)})
    in_order = model.fit(support=[(None, None), (0, np.inf)])
    assert by_name.measure.equals(in_order.measure)
    assert not by_name.measure.equals(model.fit().measure)
    assert "0 <= x2" in by_name.summary(test=False).as_text()


def test_newey_west_errors_follow_the_order_of_the_rows():
    fit = ht.NPHetMeasure(Y, X).fit(0.25, maxlags=4)
    e = fit.resid.to_numpy()
    u = oracle.rho(e - oracle.quantiles(X, e, fit.bandwidth.item(), 0.25), 0.25)
    r = oracle.rho(e - np.sort(e)[49], 0.25)
    z = ((1 - fit.measure.item()) * r - u) / r.mean()
    options = {"maxlags": 4, "use_correction": True}
    expected = OLS(z, np.ones(200)).fit(cov_type="HAC", cov_kwds=options).bse[0]
    assert fit.bse.item() == pytest.approx(expected)


def test_a_large_sample_finds_the_population_value():
    rng = np.random.default_rng(0)
    x = rng.uniform(-(3**0.5), 3**0.5, 6000)
    fit = ht.NPHetMeasure(1 + x + (1 + x / 2) * rng.normal(size=6000), x).fit((0.1, 0.25))
    assert (np.abs(fit.measure - [0.156789, 0.063148]) < 3 * fit.bse).all()
    assert (fit.bse < 0.01).all()
