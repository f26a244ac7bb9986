"""On simulated frames: tuned comparisons of receivers, and the paper's figures."""

from dmatorch.workflows._comparisons._baselines import tuned_baselines
from dmatorch.workflows._comparisons._compare import compare
from dmatorch.workflows._comparisons._paper_figures import reproduce_paper

__all__ = ["compare", "reproduce_paper", "tuned_baselines"]
