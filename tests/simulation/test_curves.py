import matplotlib.pyplot as plt
import numpy as np
import pytest

from hettest import InputError
from hettest import simulation as sim

TESTS = {"_first $x^$": lambda s: s.data["x"][0], "second": lambda s: s.data["x"][1]}


@pytest.fixture(autouse=True)
def _no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def table():
    processes = [
        sim.location_scale(errors=errors, scale="linear", strength=strength)
        for errors in ("normal", "t3")
        for strength in (2, 0, 1)
    ]
    return sim.rejection_rates(TESTS, processes, 5, replications=10, alpha=[0.2, 0.5])


def test_power_curves_show_the_table(table):
    figure = sim.plot_power(table[table["alpha"] == 0.5])
    figure.canvas.draw()
    assert [ax.get_title() for ax in figure.axes] == ["normal", "t3"]
    rows = table.query("test == 'second' and errors == 't3' and alpha == 0.5")
    line = figure.axes[1].containers[1].lines[0]
    np.testing.assert_array_equal(
        line.get_xydata(), rows.sort_values("strength")[["strength", "rate"]]
    )
    assert len(figure.axes[0].get_legend().get_texts()) == 2


@pytest.mark.parametrize(("x", "panels"), [(None, 6), ("process", 2), ("errors", 6), ("n", 12)])
def test_a_panel_for_whatever_else_varies(table, x, panels):
    assert len(sim.plot_size(table, x).axes) == panels


def test_the_callers_axes(table):
    figure, ax = plt.subplots()
    assert sim.plot_size(table[table["alpha"] == 0.5], ax=ax) is figure
    with pytest.raises(InputError, match="6 panels"):
        sim.plot_size(table, ax=ax)


def test_bad_input(table):
    with pytest.raises(InputError, match="rejection_rates"):
        sim.plot_power(table[["rate"]])
    with pytest.raises(InputError, match="Did you mean 'strength'"):
        sim.plot_power(table, "strenght")
