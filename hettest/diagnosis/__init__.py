"""One call from suspicion to remedy: the verdict, the battery and the report."""

from hettest.diagnosis.comparison import compare_estimators
from hettest.diagnosis.entry import diagnose
from hettest.diagnosis.results import Diagnosis

__all__ = ["Diagnosis", "compare_estimators", "diagnose"]
