"""Size and power studies: data-generating processes, and a runner for any test."""

from hettest.simulation.errors import ERROR_LAWS, ErrorLaw, error_law
from hettest.simulation.papers import bench, kim, navratil_jureckova, song_taamouti, xiong_tian
from hettest.simulation.plots import plot_power, plot_size
from hettest.simulation.process import Process, Sample
from hettest.simulation.regression import DESIGNS, SHAPES, LocationScale, location_scale
from hettest.simulation.series import arch
from hettest.simulation.studies import power, rejection_rates, replicate

__all__ = [
    "DESIGNS",
    "ERROR_LAWS",
    "SHAPES",
    "ErrorLaw",
    "LocationScale",
    "Process",
    "Sample",
    "arch",
    "bench",
    "error_law",
    "kim",
    "location_scale",
    "navratil_jureckova",
    "plot_power",
    "plot_size",
    "power",
    "rejection_rates",
    "replicate",
    "song_taamouti",
    "xiong_tian",
]
