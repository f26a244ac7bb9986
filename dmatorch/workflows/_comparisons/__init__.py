"""On simulated frames: tuned comparisons of receivers, and the paper's figures.

A line-up is one function from a `Bench` to a `Comparison`, and `_compare.py` chooses among them.
"""

from dmatorch.workflows._comparisons._compare import compare_receivers
from dmatorch.workflows._comparisons._comparison import Comparison
from dmatorch.workflows._comparisons._paper import reproduce_paper

__all__ = ["Comparison", "compare_receivers", "reproduce_paper"]
