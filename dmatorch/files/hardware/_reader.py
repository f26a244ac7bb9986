"""Read the YAML file that describes an array."""

import math
from pathlib import Path
from typing import Any

import torch

from dmatorch._core.checks import check_positive, check_shape, check_spacing
from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath
from dmatorch._core.recipes import read_recipe
from dmatorch.files._stored import check_waveguide_file
from dmatorch.files._weights import check_element_scale, read_weights
from dmatorch.files.hardware._measured import read_measured
from dmatorch.files.hardware._section import Section
from dmatorch.system import waveguide_response
from dmatorch.system.designs import lorentzian
from dmatorch.system.hardware import DMA

FORMAT, VERSION = "dmatorch.array", 1
_TOP = ("format", "format_version", "shape", "spacing", "carrier_frequency")
_BLOCKS = ("band", "waveguide", "elements", "coupling", "chains")
_LIMITS = ("arc", "arc_degrees", "bits", "table", "phases_degrees", "measured")
_GUIDE = ("attenuation", "wavenumber", "pitch")
_LIGHT = 299_792_458.0
_PITCH_TOLERANCE = 0.02


def read_dma(path: StrPath) -> DMA:
    """The array that a YAML file describes. The files that it names are found from its folder."""
    return read_description(path)[0]


def read_description(path: StrPath) -> tuple[DMA, list[Path]]:
    """The array, and every file that was read for it."""
    content, files = read_recipe(path), [Path(path).expanduser()]
    if (name := content.get("format", FORMAT)) != FORMAT:
        raise ValueError(f"{path} does not describe an array: its format is {name!r:.40}")
    if (version := content.get("format_version", VERSION)) not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has {FORMAT} format version {version!r:.40}, and this release reads up to "
            f"{VERSION}; upgrade dmatorch"
        )
    try:
        return _array(Section("", content, (*_TOP, *_BLOCKS), files)), files
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from error


def _array(top: Section) -> DMA:
    shape = check_shape(top["shape"])
    check_limit("D·L", math.prod(shape), "elements")
    spacing = check_spacing(top.get("spacing", 0.5))
    arguments = _band(top) | _waveguide(top, shape, spacing[1]) | _elements(top) | _coupling(top)
    if "carrier_frequency" in top or "frequencies" in arguments or "measured" in arguments:
        arguments["carrier_frequency"] = _carrier(top)
    chains = top.section("chains", ("count", "chain_noise", "element_noise"))
    return DMA(
        shape,
        spacing=spacing,
        num_chains=check_limit("chains.count", chains.number("count", 1), "elements"),
        chain_noise=chains.number("chain_noise", 1.0),
        element_noise=chains.number("element_noise", 0.0),
        **arguments,
    )


def _carrier(top: Section) -> float:
    if (carrier := top.number("carrier_frequency")) < 1e6:
        raise ValueError(f"carrier_frequency must be in hertz, such as 28e9, got {carrier:g}")
    return carrier


def _band(top: Section) -> dict[str, Any]:
    band = top.section("band", ("subcarriers", "subcarrier_spacing", "span", "frequencies"))
    kind = band.choice("frequencies", ("subcarriers", "subcarrier_spacing", "span"))
    if kind != "subcarriers":
        return {} if kind is None else {"frequencies": band.array("frequencies", ndim=1)}
    K = check_limit("band.subcarriers", band["subcarriers"], "subcarriers")
    key = band.choice("subcarrier_spacing", "span") or "subcarrier_spacing"
    step = check_positive(band.name(key), band.number(key))
    if step < 1e3:
        raise ValueError(f"{band.name(key)} must be in hertz, such as 120e3, got {step:g}")
    step /= max(K - 1, 1) if key == "span" else 1
    offsets = torch.arange(K, dtype=torch.float64, device="cpu") - (K - 1) / 2
    return {"frequencies": _carrier(top) + step * offsets}


def _waveguide(top: Section, shape: tuple[int, int], along: float) -> dict[str, Any]:
    guide = top.section("waveguide", (*_GUIDE, "response", "group_index"))
    arguments: dict[str, Any] = {}
    if "group_index" in guide:
        arguments["group_index"] = guide.number("group_index")
    kind = guide.choice(_GUIDE, "response")
    if kind == "response":
        if (reference := guide.reference("response")) is not None:
            check_waveguide_file(reference[0], for_prior=False)
        arguments["waveguide"] = guide.array("response", "waveguide", "m", ndim=1)
    elif kind is not None:
        implied = along * _LIGHT / _carrier(top)
        pitch = guide.number("pitch", implied)
        if abs(pitch / implied - 1) > _PITCH_TOLERANCE:
            raise ValueError(
                f"waveguide.pitch is {pitch:g} m, but a spacing of {along:g} wavelengths is "
                f"{implied:.4g} m at this carrier; correct one of them, or leave out the pitch"
            )
        with torch.device("cpu"):
            arguments["waveguide"] = waveguide_response(
                shape,
                attenuation=guide.number("attenuation"),
                wavenumber=guide.number("wavenumber"),
                pitch=pitch,
                dtype=torch.complex128,
            )
    return arguments


def _elements(top: Section) -> dict[str, Any]:
    elements = top.section("elements", (*_LIMITS, "quality_factor", "responses", "biases"))
    arguments: dict[str, Any] = {
        key: elements.array(key, ndim=ndim)
        for key, ndim in (("quality_factor", 1), ("responses", 2), ("biases", 1))
        if key in elements
    }
    if "quality_factor" in arguments and arguments["quality_factor"].numel() == 1:
        arguments["quality_factor"] = arguments["quality_factor"].item()
    match key := elements.choice(*_LIMITS):
        case "bits":
            arguments["bits"] = elements["bits"]
        case "arc" | "arc_degrees":
            if (arc := elements.array(key)).shape != (2,) or arc.is_complex():
                raise ValueError(f"elements.{key} must be [lowest, highest]")
            arguments["arc"] = tuple((arc if key == "arc" else arc.deg2rad()).tolist())
        case "phases_degrees":
            if (degrees := elements.array(key, ndim=1)).is_complex():
                raise ValueError(f"elements.{key} must be real; complex weights are a table")
            arguments["table"] = lorentzian(degrees.double().deg2rad())
        case "table":
            arguments["table"] = _table(elements)
        case "measured":
            measured = read_measured(elements)
            if "biases" in measured and "biases" in arguments:
                raise ValueError("elements.measured names the biases; leave out elements.biases")
            arguments |= measured
    return arguments


def _table(elements: Section) -> torch.Tensor:
    if (reference := elements.reference("table", "values")) is not None:
        path, options = reference
        variable = options.get("variable", ("table", "state_table"))
        return read_weights(path, variable, ndim=1, values=options.get("values"))
    table = elements.array("table")
    if not table.is_complex() and table.abs().max() > 1:
        raise ValueError(
            f"elements.table holds complex weights, but these are real and reach "
            f"{table.abs().max():g}; give Lorentzian phases as elements.phases_degrees"
        )
    check_element_scale(table, elements.files[0])
    return table


def _coupling(top: Section) -> dict[str, Any]:
    coupling = top.section("coupling", ("kappa", "eta", "matrix"))
    kind = coupling.choice(("kappa", "eta"), "matrix")
    if kind != "matrix":
        shares = coupling.number("kappa", 0.0), coupling.number("eta", 0.0)
        return {} if kind is None else {"coupling": shares}
    if (W := coupling.array("matrix", "W", "coupling")).ndim < 2:
        raise ValueError(f"coupling.matrix must have N rows of N numbers, got {tuple(W.shape)}")
    return {"coupling": W}
