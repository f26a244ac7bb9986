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

__all__ = [
    "CramerRaoBound",
    "IdentifiabilityReport",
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
    "ser",
]
