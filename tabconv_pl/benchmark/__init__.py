"""Time a table model against what a user would run in its place."""

from tabconv_pl.benchmark.contest import benchmark
from tabconv_pl.benchmark.tables import print_benchmark
from tabconv_pl.benchmark.timing import Timing

__all__ = ["Timing", "benchmark", "print_benchmark"]
