import numpy as np
import pytest
from scipy import stats

import hettest as ht
from hettest import simulation as sim
from tests.notes import note, warns

PROCESS = sim.location_scale("uniform", "chi2_4", "linear", standardize=True)
WAYS = [{}, {"dist": stats.chi2(4)}, {"dist": stats.chi2(4, 5, 2), "method": "direct"}]


@pytest.fixture(scope="module")
def large():
    return ht.DQR.from_formula("y ~ x", PROCESS.draw(10_000, rng=0)).fit()


@pytest.mark.parametrize("way", WAYS)
def test_it_recovers_the_mean_the_scale_and_the_law(large, way):
    scale = large.fit_scale(**way)
    assert (abs(scale.params - [1, 2]) < 4 * scale.bse).all()
    assert (abs(scale.scale_params - [1, 1]) < 4 * scale.scale_bse).all()
    assert scale.scale_bse.max() < 0.08
    quantiles = scale.error_quantiles.loc[0.05:0.95]
    truth = (stats.chi2(4).ppf(quantiles.index) - 4) / np.sqrt(8)
    np.testing.assert_allclose(quantiles, truth, atol=0.08)
    density = scale.error_density([0.0, 1.0])
    truth = stats.chi2(4).pdf(4 + np.sqrt(8) * density.index) * np.sqrt(8)
    np.testing.assert_allclose(density, truth, atol=0.04)


@pytest.mark.parametrize("way", WAYS)
def test_intervals_cover_at_both_ends_of_the_scale(large, way):
    new = PROCESS.draw(40_000, rng=1)
    band = large.fit_scale(**way).predict_interval(new, alpha=0.1)
    for part in (new.x < 0.2, new.x > 0.8):
        assert (new.y < band["lower"])[part].mean() == pytest.approx(0.05, abs=0.02)
        assert (new.y > band["upper"])[part].mean() == pytest.approx(0.05, abs=0.02)


def test_the_scales_standard_errors_match_its_spread():
    process = sim.location_scale("uniform", "normal", "linear")

    def estimates(sample):
        scale = ht.DQR(sample.endog, sample.exog).fit(cov_type="iid").fit_scale()
        return {"slope": scale.scale_coef[1], "error": scale.scale_bse.iloc[1]}

    found = sim.replicate(estimates, [process], 300, replications=150)
    assert found["error"].mean() == pytest.approx(found["slope"].std(), rel=0.2)


def test_the_scale_follows_the_units(survey):
    first = ht.DQR.from_formula("y ~ x", survey).fit()
    moved = survey.assign(y=-1e-9 * survey.y, x=survey.x + 1e6)
    second = ht.DQR.from_formula("y ~ x", moved).fit()
    np.testing.assert_allclose(second.predict_scale(), 1e-9 * first.predict_scale(), rtol=1e-6)
    shifted = ht.DQR.from_formula("y ~ x", survey.assign(x=moved.x)).fit()
    np.testing.assert_allclose(shifted.predict_interval(), first.predict_interval(), rtol=1e-6)


def test_a_scale_that_is_not_positive_is_said(large):
    with warns("scale-not-positive") as caught:
        scale = large.predict_scale({"x": [0.5, -5]})
    assert "1 of 2" in note(caught, "scale-not-positive")
    assert scale.isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "direct"}, "pass dist"),
        ({"dist": "normal"}, "scipy distribution"),
        ({"dist": stats.t}, "shape given"),
        ({"dist": stats.poisson(3)}, "continuous"),
    ],
)
def test_bad_options(large, options, message):
    with pytest.raises(ht.InputError, match=message):
        large.fit_scale(**options)


def test_the_scales_errors_are_labelled_as_the_sandwich_that_they_are(engel):
    fit = ht.DQR.from_formula("foodexp ~ income", engel).fit(cov_type="iid").fit_scale()
    assert "iid for the mean, robust for the standard deviation" in str(fit.summary(test=False))
