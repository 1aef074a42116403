"""A test's plot shows its own null distribution, and can still be drawn after saving."""

import io
import json
import pickle
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats

import hettest as ht
from hettest.inference.distributions import NORMAL, Beta, ChiSquare, FisherF, NullTable
from hettest.inference.resampling import Replicates
from tests.everything import FITS, sample

pytestmark = pytest.mark.filterwarnings("ignore::hettest.HettestWarning")

LABELS = {"name": "A test", "null": "nothing"}
DRAWS = np.random.default_rng(0).normal(size=999)


def axes_of(test, alpha=0.05):
    ax = Figure().add_subplot()
    assert test.plot(ax, alpha) is ax.figure
    return ax


def regions(ax):
    """The ends of each shaded span, in the units of the statistic."""
    to_data = ax.transData.inverted()
    return [to_data.transform(patch.get_window_extent())[:, 0].tolist() for patch in ax.patches]


def legend(ax):
    return " | ".join(ax.get_legend_handles_labels()[1])


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        (NORMAL, stats.norm()),
        (ChiSquare(1), stats.chi2(1)),
        (ChiSquare(400), stats.chi2(400)),
        (FisherF(3, 9), stats.f(3, 9)),
        (Beta(5e5, 5e5), stats.beta(5e5, 5e5)),
    ],
)
def test_the_curve_is_the_density_and_the_shade_has_the_level(ours, theirs):
    test = ht.HypothesisTest.from_law(theirs.median(), ours, tail="both", **LABELS)
    for each in (test, replace(test, _distribution=NullTable.of(ours))):
        ax = axes_of(each, 0.04)
        x, y = ax.lines[0].get_data()
        bulk = (theirs.cdf(x) > 0.2) & (theirs.sf(x) > 0.01)
        np.testing.assert_allclose(y[bulk], theirs.pdf(x[bulk]), rtol=0.01)
        (low, below), (above, high) = regions(ax)
        assert [theirs.cdf(below), theirs.sf(above)] == pytest.approx([0.02, 0.02], rel=0.01)
        assert (low, high) == pytest.approx(ax.get_xlim())
        assert ax.lines[1].get_xdata()[0] == test.statistic


def test_a_pole_does_not_flatten_the_density():
    assert 1 < axes_of(ht.HypothesisTest.from_law(2, ChiSquare(1), **LABELS)).get_ylim()[1] < 2


@pytest.mark.parametrize("count", [99, 999, 99_999])
@pytest.mark.parametrize("alpha", [0.05, 0.025, 0.2])
def test_the_histogram_and_its_region_are_those_of_the_draws(count, alpha):
    draws = np.random.default_rng(1).normal(size=count)
    test = ht.HypothesisTest.from_draws(0.3, draws, tail="lower", **LABELS)
    ax = axes_of(test, alpha)
    x, y = ax.lines[0].get_data()
    counts, edges = np.histogram(draws, x[::2])
    np.testing.assert_allclose(y[1:-1:2] * np.diff(edges), counts / count, atol=0.0011)
    ((_, bound),) = regions(ax)
    assert bound == pytest.approx(Replicates(draws, "").ppf(alpha))
    assert len(pickle.dumps(test)) < 20_000


@pytest.mark.parametrize(("statistic", "marker"), [(190, ">"), (-1e300, "<")])
def test_a_far_statistic_is_an_arrow_at_the_edge(statistic, marker):
    ax = axes_of(ht.HypothesisTest.from_draws(statistic, DRAWS, tail="both", **LABELS))
    assert np.abs(ax.get_xlim()).max() < 5
    assert ax.lines[-1].get_marker() == marker
    assert "(p <= 0.002), off the axis" in legend(ax)


@pytest.mark.parametrize(
    "draws", [np.zeros(99), np.arange(99) % 2, np.r_[DRAWS[:90], [np.inf] * 9], DRAWS[:2]]
)
def test_tied_infinite_and_few_draws_can_be_drawn(draws):
    test = ht.HypothesisTest.from_draws(0, draws, **LABELS)
    ax = axes_of(test)
    assert np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all()
    assert len(regions(ax)) == np.isfinite(test.bounds[1][1])


def assert_is_drawn(test):
    ax = axes_of(pickle.loads(pickle.dumps(test)))
    ends = [end for region in regions(ax) for end in region]
    assert all(np.isclose(bound, ends).any() for bound in test.bounds[1] if np.isfinite(bound))
    x, y = ax.lines[0].get_data()
    assert 0.9 < np.diff(x) @ (y[1:] + y[:-1]) / 2 < 1.05
    assert test.law in legend(ax)


@pytest.mark.parametrize("name", ["dqr", "qarch", "rank", "np", "fgls"])
def test_the_models_tests_are_drawn(name):
    results = FITS[name]("y ~ x", sample())
    for method in ("asymptotic", *(["bessel"] * (name == "dqr"))):
        assert_is_drawn(results.test_heteroskedasticity(method=method))


def test_the_largest_over_decays_is_drawn():
    results = ht.QuantileARCH.from_formula("y ~ x", sample(n=200), memory="auto").fit()
    assert_is_drawn(results.test_heteroskedasticity(method="asymptotic"))


def test_the_users_text_is_no_mathematics():
    ax = axes_of(ht.HypothesisTest.from_law(1, NORMAL, name=r"On $\x{$ " * 20, null="nothing"))
    ax.figure.savefig(io.BytesIO())
    assert ax.get_title().count(r"\$") == 40


def test_what_the_plot_needs_does_not_affect_equality():
    test = ht.HypothesisTest.from_draws(1, DRAWS, **LABELS)
    assert {test, pickle.loads(pickle.dumps(test)), replace(test, _distribution=None)} == {test}


def test_a_saved_diagnosis_draws_and_prints_its_tests_as_before(tmp_path):
    found = ht.diagnose("y ~ x", sample(), n_resamples=99)
    found.save(tmp_path / "saved")
    again = ht.load(tmp_path / "saved")
    for old, new in zip(*([d.verdict, *d.tests.values()] for d in (found, again)), strict=True):
        assert (new, str(new)) == (old, str(old))
        np.testing.assert_array_equal(*(axes_of(t).lines[0].get_xydata() for t in (old, new)))
    with zipfile.ZipFile(tmp_path / "saved") as archive:
        assert json.loads(archive.read("manifest.json"))["version"] == 3


def test_a_test_from_an_older_file_must_be_run_again():
    found = ht.load(Path(__file__).parents[1] / "saved" / "v2" / "diagnosis.hettest")
    with pytest.raises(ht.InputError, match="Run the test again"):
        found.verdict.plot()


@pytest.mark.parametrize("options", [{"alpha": 5}, {"ax": "density"}])
def test_bad_arguments_are_named(options):
    with pytest.raises(ht.InputError, match=f"{next(iter(options))} must"):
        ht.HypothesisTest.from_law(1, NORMAL, **LABELS).plot(**options)
