"""Feasible generalised least squares with a log-linear variance (Harvey 1976)."""

from hettest.models.fgls.model import FGLS
from hettest.models.fgls.results import FGLSResults

__all__ = ["FGLS", "FGLSResults"]
