"""Showing how a file was understood, and drafting and checking channel maps."""

from gridsleuth.inspection.checking import check_channels
from gridsleuth.inspection.drafting import draft_map
from gridsleuth.inspection.summaries import inspect

__all__ = ["check_channels", "draft_map", "inspect"]
