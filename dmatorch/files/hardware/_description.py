"""Read and write the YAML file that describes an array."""

import hashlib
import math
from pathlib import Path
from typing import Any

import torch
from ruamel.yaml import YAML

from dmatorch._core.checks import check_positive, check_shape, check_spacing
from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath, atomic_path, check_output_path
from dmatorch._core.recipes import read_recipe
from dmatorch.files._stored import check_waveguide_file
from dmatorch.files._weights import check_angles, check_element_scale, read_weights
from dmatorch.files._writers import write_arrays
from dmatorch.files.hardware._measured import read_measured
from dmatorch.files.hardware._section import Section
from dmatorch.system import SPEED_OF_LIGHT, waveguide_response
from dmatorch.system.designs import lorentzian
from dmatorch.system.hardware import DMA

FORMAT, VERSION = "dmatorch.array", 2  # Version 2 added a measurement's gate and empty.
_TOP = ("format", "format_version", "shape", "spacing", "carrier_frequency")
_BLOCKS = ("band", "waveguide", "elements", "coupling", "chains")
_LIMITS = ("arc", "arc_degrees", "bits", "table", "phases_degrees", "measured")
_GUIDE = ("attenuation", "wavenumber")
_MOST_INLINE = 1024  # Numbers of one array.
_PITCH_TOLERANCE = 0.02


def read_dma(path: StrPath, *, strict: bool = True) -> DMA:
    """The array that a YAML file describes. The files that it names are found from its folder.

    Measured elements are refused if their gain is to be fitted and no resonance describes them.
    With `strict=False` they are read, so that `plot_elements` can show why.
    """
    return read_description(path, strict=strict)[0]


def read_description(path: StrPath, *, strict: bool = True) -> tuple[DMA, list[Path]]:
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
        return _array(Section("", content, (*_TOP, *_BLOCKS), files), strict), files
    except (ValueError, TypeError, OverflowError) as error:
        raise ValueError(f"{path}: {error}") from error


def write_dma(dma: DMA, path: StrPath) -> None:
    """Write a description, a .yaml or .yml file, from which `read_dma` gives the same array.

    An array of over 1,024 numbers goes into an .npz file beside it, which the description names.
    That name is made from the contents, so no earlier description loses its numbers.
    """
    if not isinstance(dma, DMA):
        raise TypeError(f"write_dma takes the DMA and then the path, got {type(dma).__name__}")
    target = check_output_path(path, (".yaml", ".yml"))
    given = dma._arguments()
    given.pop("trained", None)
    dma = DMA(**given)  # An optimiser may have left values that no description can hold.
    large = {k: v for k, v in given.items() if torch.is_tensor(v) and v.numel() > _MOST_INLINE}
    digest = hashlib.sha256(b"".join(k.encode() + v.numpy().tobytes() for k, v in large.items()))
    beside = f"{target.name.strip('.').split('.')[0]}_{digest.hexdigest()[:12]}.npz"

    def block(**keys: str) -> dict[str, Any]:
        return {
            key: {"file": beside, "variable": name} if name in large else _plain(given[name])
            for key, name in keys.items()
            if name in given
        }

    names = ("quality_factor", "arc", "bits", "table", "biases", "responses")
    elements = block(**{name: name for name in names})
    if dma.measured is not None:
        measured = block(frequencies="measured_frequencies", values="measured")
        elements["measured"] = {"gain": 1, **measured}
    coupling = block(matrix="coupling")
    if dma.coupling is not None and dma.coupling.ndim == 1:
        coupling = dict(zip(("kappa", "eta"), dma.coupling.tolist(), strict=True))
    content = {
        "format": FORMAT,
        "format_version": VERSION,
        **block(shape="shape", spacing="spacing", carrier_frequency="carrier_frequency"),
        "band": block(frequencies="frequencies"),
        "waveguide": block(group_index="group_index", response="waveguide"),
        "elements": elements,
        "coupling": coupling,
        "chains": block(
            count="num_chains", chain_noise="chain_noise", element_noise="element_noise"
        ),
    }
    content = {key: value for key, value in content.items() if value}
    yaml = YAML(typ="safe", pure=True)
    yaml.width, yaml.representer.sort_base_mapping_type_on_output = 96, False
    with atomic_path(target) as temporary:
        yaml.dump(content, temporary)
        if large:
            write_arrays(target.with_name(beside), large)


def _array(top: Section, strict: bool) -> DMA:
    shape = check_shape(top["shape"])
    check_limit("D·L", math.prod(shape), "elements")
    spacing = check_spacing(top.get("spacing", 0.5))
    arguments = _band(top) | _waveguide(top, shape, spacing) | _coupling(top)
    arguments |= _elements(top, arguments.get("frequencies"), strict)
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


def _waveguide(
    top: Section, shape: tuple[int, int], spacing: tuple[float, float]
) -> dict[str, Any]:
    guide = top.section("waveguide", (*_GUIDE, "pitch", "response", "group_index"))
    pitch = _pitch(top, guide, spacing)
    arguments: dict[str, Any] = {}
    if "group_index" in guide:
        arguments["group_index"] = guide.number("group_index")
    kind = guide.choice(_GUIDE, "response")
    if kind == "response":
        if (reference := guide.reference("response")) is not None:
            check_waveguide_file(reference[0])
        arguments["waveguide"] = guide.array("response", "waveguide", "m", ndim=1)
    elif kind is not None:
        free_space = math.tau * _carrier(top) / SPEED_OF_LIGHT
        if 0 < abs(beta := guide.number("wavenumber")) < 0.02 * free_space:
            raise ValueError(
                f"waveguide.wavenumber must be in rad/m, of which free space has {free_space:.4g} "
                f"at this carrier, got {beta:g}"
            )
        with torch.device("cpu"):
            arguments["waveguide"] = waveguide_response(
                shape,
                attenuation=guide.number("attenuation"),
                wavenumber=beta,
                pitch=pitch,
                dtype=torch.complex128,
            )
    return arguments


def _pitch(top: Section, guide: Section, spacing: tuple[float, float]) -> float:
    """The metres between elements. Refuses a spacing that looks like a length."""
    wavelength = SPEED_OF_LIGHT / (_carrier(top) if "carrier_frequency" in top else 28e9)
    implied = spacing[1] * wavelength
    if abs((pitch := guide.number("pitch", implied)) / implied - 1) > _PITCH_TOLERANCE:
        raise ValueError(
            f"waveguide.pitch is {pitch:g} m, but a spacing of {spacing[1]:g} wavelengths is "
            f"{implied:.4g} m at this carrier; correct one of them, or leave out the pitch"
        )
    # A file that dmatorch wrote has a version, and holds what a DMA held.
    if "pitch" not in guide and "format_version" not in top and not 0.1 <= spacing[1] <= 1:
        for unit, metres in (("metres", spacing[1]), ("millimetres", spacing[1] / 1000)):
            if 0.1 <= metres / wavelength <= 1:
                raise ValueError(
                    f"spacing is in wavelengths, and {spacing[1]:g} looks like {unit}, which would "
                    f"be {metres / wavelength:.3g} wavelengths; if it is meant as it stands, also "
                    f"give waveguide.pitch: {implied:.4g}"
                )
    return pitch


def _elements(top: Section, band: torch.Tensor | None, strict: bool) -> dict[str, Any]:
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
            if key == "arc_degrees":
                check_angles(arc.double(), "degrees", elements.name(key))
            arguments["arc"] = tuple((arc if key == "arc" else arc.deg2rad()).tolist())
        case "phases_degrees":
            if (degrees := elements.array(key, ndim=1)).is_complex():
                raise ValueError(f"elements.{key} must be real; complex weights are a table")
            check_angles(degrees.double(), "degrees", elements.name(key))
            arguments["table"] = lorentzian(degrees.double().deg2rad())
        case "table":
            arguments["table"] = _table(elements)
        case "measured":
            used = [_carrier(top), *([] if band is None else band.real.flatten().tolist())]
            hertz = torch.tensor(used, dtype=torch.float64, device="cpu")
            measured = read_measured(elements, hertz, strict=strict)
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


def _plain(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else value
