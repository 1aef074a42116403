"""Rank tests in regression under nuisance heteroskedasticity (Navrátil and Jurečková 2014)."""

from hettest.models.rank_score.model import RankScoreHet
from hettest.models.rank_score.results import RankScoreHetResults

__all__ = ["RankScoreHet", "RankScoreHetResults"]
