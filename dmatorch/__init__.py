"""Differentiable channel estimation and training design for dynamic metasurface antennas."""

import importlib
from typing import TYPE_CHECKING, Any

from dmatorch._version import __version__

if TYPE_CHECKING:
    from dmatorch.analysis import nmse, nmse_db, ser
    from dmatorch.files import load_receiver, save_receiver
    from dmatorch.receivers import (
        DMAParafacReceiver,
        Estimate,
        OFDMReceiver,
        als,
        calibrate_waveguide,
        choose_states,
        closed_form,
        fit_dma,
    )
    from dmatorch.system import (
        DMA,
        PSK,
        QAM,
        ArcBeamformer,
        DiscreteBeamformer,
        LorentzianBeamformer,
        ResourceGrid,
        Scenario,
        Sensing,
        nominal_noise_variance,
        simulate,
        transmit,
        waveguide_response,
    )

__all__ = [
    "DMA",
    "PSK",
    "QAM",
    "ArcBeamformer",
    "DMAParafacReceiver",
    "DiscreteBeamformer",
    "Estimate",
    "LorentzianBeamformer",
    "OFDMReceiver",
    "ResourceGrid",
    "Scenario",
    "Sensing",
    "__version__",
    "als",
    "calibrate_waveguide",
    "choose_states",
    "closed_form",
    "fit_dma",
    "load_receiver",
    "nmse",
    "nmse_db",
    "nominal_noise_variance",
    "save_receiver",
    "ser",
    "simulate",
    "transmit",
    "waveguide_response",
]

# Names load on first use, so that `dmatorch --help` does not wait for PyTorch.
_HOMES = ("system", "receivers", "analysis", "files")


def __getattr__(name: str) -> Any:
    if name in (*_HOMES, "training", "evaluation", "workflows"):
        return importlib.import_module(f"dmatorch.{name}")
    if name in __all__:
        for home in _HOMES:
            package = importlib.import_module(f"dmatorch.{home}")
            if name in package.__all__:
                globals()[name] = getattr(package, name)
                return globals()[name]
    raise AttributeError(f"module 'dmatorch' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
