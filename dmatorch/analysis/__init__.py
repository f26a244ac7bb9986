"""What is possible: metrics, bounds, identifiability and data beamforming."""

from dmatorch.analysis._bounds import (
    CramerRaoBound,
    all_pilots_error,
    cramer_rao_bound,
    lorentzian_bound,
    noise_gain,
)
from dmatorch.analysis._identifiability import (
    IdentifiabilityReport,
    identifiability,
    identifiability_for_sizes,
)
from dmatorch.analysis._metrics import ber, bit_information, nmse, nmse_db, ser
from dmatorch.analysis._path_bound import PathBound, path_bound

# isort: split
# For the other packages of dmatorch, and not promised to users.
from dmatorch.analysis._link import METRICS as METRICS
from dmatorch.analysis._link import Metric as Metric
from dmatorch.analysis._link import Schedule as Schedule
from dmatorch.analysis._link import Truth as Truth
from dmatorch.analysis._link import run_link as run_link

__all__ = [
    "CramerRaoBound",
    "IdentifiabilityReport",
    "PathBound",
    "all_pilots_error",
    "ber",
    "bit_information",
    "cramer_rao_bound",
    "identifiability",
    "identifiability_for_sizes",
    "lorentzian_bound",
    "nmse",
    "nmse_db",
    "noise_gain",
    "path_bound",
    "ser",
]
