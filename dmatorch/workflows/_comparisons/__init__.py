"""On simulated frames: tuned comparisons of receivers, and the paper's figures."""

from dmatorch.workflows._comparisons._baselines import tuned_baselines
from dmatorch.workflows._comparisons._compare import compare_receivers
from dmatorch.workflows._comparisons._comparison import Comparison
from dmatorch.workflows._comparisons._paper_figures import reproduce_paper

__all__ = ["Comparison", "compare_receivers", "reproduce_paper", "tuned_baselines"]
