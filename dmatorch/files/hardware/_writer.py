"""Write the YAML file that describes an array."""

import hashlib
from typing import Any

import torch
import yaml

from dmatorch._core.paths import StrPath, atomic_path, check_output_path
from dmatorch.files._writers import write_arrays
from dmatorch.files.hardware._reader import FORMAT, VERSION
from dmatorch.system.hardware import DMA

_MOST_INLINE = 1024  # Numbers of one array.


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
    text = yaml.safe_dump(content, default_flow_style=None, sort_keys=False, width=96)
    with atomic_path(target) as temporary:
        temporary.write_text(text, encoding="utf-8")
        if large:
            write_arrays(target.with_name(beside), large)


def _plain(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return _plain(value.tolist())
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return f"{value.real!r}{value.imag:+}j" if isinstance(value, complex) else value
