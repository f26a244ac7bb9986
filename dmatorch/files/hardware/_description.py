"""Read and write the YAML file that describes an array."""

import hashlib
import math
from pathlib import Path
from typing import Any

import torch
from ruamel.yaml import YAML

from dmatorch._core.checks import check_spacing
from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath, atomic_path, check_output_path
from dmatorch._core.recipes import read_recipe
from dmatorch.files._stored import check_waveguide_file
from dmatorch.files._weights import check_angles, check_element_scale, read_weights
from dmatorch.files._writers import write_arrays
from dmatorch.files.hardware._measured import read_measured
from dmatorch.files.hardware._section import Section
from dmatorch.system import DMA, SPEED_OF_LIGHT, waveguide_response
from dmatorch.system.designs import lorentzian

FORMAT, VERSION = "dmatorch.array", 2  # Version 2 added a measurement's gate and empty.
_TOP = ("format", "format_version", "shape", "spacing", "carrier_frequency")
_BLOCKS = ("band", "waveguide", "elements", "coupling", "chains")
_LIMITS = ("arc", "arc_degrees", "bits", "table", "phases_degrees", "measured")
_LAW = ("attenuation", "wavenumber")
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

    def block(*names: str, **renamed: str) -> dict[str, Any]:
        return {
            key: {"file": beside, "variable": name} if name in large else _plain(given[name])
            for key, name in (*zip(names, names, strict=True), *renamed.items())
            if name in given
        }

    content: dict[str, Any] = {
        "format": FORMAT,
        "format_version": VERSION,
        **block("shape", "spacing", "carrier_frequency"),
        "band": block("frequencies"),
        "waveguide": block("group_index", response="waveguide"),
        "elements": block("quality_factor", "arc", "bits", "table", "biases", "responses"),
        "coupling": block(matrix="coupling"),
        "chains": block("chain_noise", "element_noise", count="num_chains"),
    }
    if measured := block(frequencies="measured_frequencies", values="measured"):
        content["elements"]["measured"] = {"gain": 1, **measured}
    if dma.coupling is not None and dma.coupling.ndim == 1:
        content["coupling"] = dict(zip(("kappa", "eta"), dma.coupling.tolist(), strict=True))
    yaml = YAML(typ="safe", pure=True)
    yaml.width, yaml.representer.sort_base_mapping_type_on_output = 96, False
    with atomic_path(target) as temporary:
        yaml.dump({key: value for key, value in content.items() if value}, temporary)
        if large:
            write_arrays(target.with_name(beside), large)


def _plain(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else value


def _array(top: Section, strict: bool) -> DMA:
    guide = top.section("waveguide", (*_LAW, "pitch", "response", "group_index"))
    elements = top.section("elements", (*_LIMITS, "quality_factor", "responses", "biases"))
    chains = top.section("chains", ("count", "chain_noise", "element_noise"))
    is_needed = top.get("band") or "wavenumber" in guide or "measured" in elements
    if (carrier := top.number("carrier_frequency", None if is_needed else 28e9)) < 1e6:
        raise top.wrong("carrier_frequency", "be in hertz, such as 28e9")
    band = _band(top, carrier)
    return DMA(
        top["shape"],
        spacing=top.get("spacing", 0.5),
        carrier_frequency=carrier,
        frequencies=band,
        waveguide=_waveguide(top, guide, SPEED_OF_LIGHT / carrier),
        group_index=guide.get("group_index"),
        coupling=_coupling(top.section("coupling", ("kappa", "eta", "matrix"))),
        num_chains=chains.get("count", 1),
        chain_noise=chains.number("chain_noise", 1.0),
        element_noise=chains.number("element_noise", 0.0),
        **_elements(elements, [carrier] if band is None else [carrier, *band], strict),
    )


def _band(top: Section, carrier: float) -> list[float] | None:
    band = top.section("band", ("subcarriers", "subcarrier_spacing", "span", "frequencies"))
    key = band.choice("frequencies", "subcarrier_spacing", "span") or "subcarrier_spacing"
    if band.choice("frequencies", "subcarriers") == "frequencies":
        return _real(band, key).tolist()
    if not band:
        return None
    K = check_limit("band.subcarriers", band["subcarriers"], "subcarriers")
    if (step := band.number(key)) < 1e3:
        raise band.wrong(key, "be in hertz, such as 120e3")
    step /= max(K - 1, 1) if key == "span" else 1
    return [carrier + step * (k - (K - 1) / 2) for k in range(K)]


def _waveguide(top: Section, guide: Section, wavelength: float) -> torch.Tensor | None:
    """m, if it is given. Also refuses a spacing that contradicts the pitch, or looks like one."""
    along = check_spacing(top.get("spacing", 0.5))[1]
    implied = along * wavelength
    if abs((pitch := guide.number("pitch", implied)) / implied - 1) > _PITCH_TOLERANCE:
        raise guide.wrong("pitch", f"agree with the spacing, {implied:.4g} m at this carrier")
    # A file that dmatorch wrote has a version, and holds what a DMA held.
    if "pitch" not in guide and "format_version" not in top and not 0.1 <= along <= 1:
        for unit, metres in (("metres", along), ("millimetres", along / 1000)):
            if 0.1 <= metres / wavelength <= 1:
                raise ValueError(
                    f"spacing is in wavelengths, and {along:g} looks like {unit}; write "
                    f"{metres / wavelength:.3g}, or confirm it with waveguide.pitch: {implied:.4g}"
                )
    kinds = {guide.choice(key, "response") for key in _LAW}
    if kinds == {None}:
        return None
    if kinds == {"response"}:
        if (named := guide.reference("response")) is not None:
            check_waveguide_file(guide.path(named["file"]))
        return guide.array("response", "waveguide", "m", ndim=1)
    alpha, beta = guide.number("attenuation"), guide.number("wavenumber")
    if 0 < abs(beta) < 0.02 * (free := math.tau / wavelength):
        raise guide.wrong("wavenumber", f"be in rad/m, of which free space has {free:.4g}")
    with torch.device("cpu"):
        return waveguide_response(
            top["shape"], attenuation=alpha, wavenumber=beta, pitch=pitch, dtype=torch.complex128
        )


def _coupling(coupling: Section) -> torch.Tensor | tuple[float, float] | None:
    if {coupling.choice(key, "matrix") for key in ("kappa", "eta")} != {"matrix"}:
        return (coupling.number("kappa", 0.0), coupling.number("eta", 0.0)) if coupling else None
    if (W := coupling.array("matrix", "W", "coupling")).ndim < 2:
        raise coupling.wrong("matrix", "have N rows of N numbers")
    return W


def _elements(elements: Section, used: list[float], strict: bool) -> dict[str, Any]:
    """The arguments of `DMA` for elements that are to serve the frequencies `used`."""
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
            arguments["arc"] = tuple(_real(elements, key).tolist())
        case "phases_degrees":
            arguments["table"] = lorentzian(_real(elements, key))
        case "table":
            arguments["table"] = _table(elements)
        case "measured":
            return read_measured(elements, used, strict=strict) | arguments
    return arguments


def _real(section: Section, key: str) -> torch.Tensor:
    """A list of real numbers; in radians, if the key is for degrees."""
    if (values := torch.atleast_1d(section.array(key, ndim=1))).is_complex() or values.ndim > 1:
        raise section.wrong(key, "be a list of real numbers")
    if not key.endswith("degrees"):
        return values.double()
    check_angles(values.double(), "degrees", section.prefix + key)
    return values.double().deg2rad()


def _table(elements: Section) -> torch.Tensor:
    if (named := elements.reference("table", "values")) is not None:
        path, variable = named.path(named["file"]), named.get("variable", ("table", "state_table"))
        return read_weights(path, variable, ndim=1, values=named.get("values"))
    table = elements.array("table")
    if not table.is_complex() and table.abs().max() > 1:
        raise elements.wrong("table", "hold complex weights; phases go under phases_degrees")
    check_element_scale(table, elements.files[0])
    return table
