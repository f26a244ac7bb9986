"""One Monte Carlo engine, with its tables and plots."""

from dmatorch.analysis import Truth
from dmatorch.evaluation._engine import sweep
from dmatorch.evaluation._plots import plot_sweep
from dmatorch.evaluation._results import Results
from dmatorch.evaluation._setting import Method, Setting

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.evaluation._plots import COLOURS as COLOURS
from dmatorch.evaluation._plots import LIMIT_STYLE as LIMIT_STYLE
from dmatorch.evaluation._plots import add_legend as add_legend
from dmatorch.evaluation._plots import curve_style as curve_style
from dmatorch.evaluation._plots import new_figure as new_figure
from dmatorch.evaluation._plots import save_figure as save_figure
from dmatorch.evaluation._ranks import join_ranks as join_ranks
from dmatorch.evaluation._results import aligned as aligned

__all__ = ["Method", "Results", "Setting", "Truth", "plot_sweep", "sweep"]
