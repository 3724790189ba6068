"""Costs and metrics, and their forms: terminal, JSON and HTML."""

from tabconv_pl.report.evaluation import evaluate
from tabconv_pl.report.results import LayerReport, Report

__all__ = ["LayerReport", "Report", "evaluate"]
