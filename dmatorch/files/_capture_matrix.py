"""The F that a capture was sent with, and how its samples were formed from it."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch

from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import ArrayFile, Names
from dmatorch.files._capture import Capture
from dmatorch.files._stored import stored_kind
from dmatorch.files._weights import as_weights
from dmatorch.system import Sensing, as_sensing
from dmatorch.system.hardware import DMA

_F_NAMES = ("F", "training_matrix")
_CHAIN_FLAGS = {
    "num_chains": "--chains",
    "chain_noise": "--chain-noise",
    "element_noise": "--element-noise",
}
_SAME_MATRIX = 1e-3


@dataclass(frozen=True, kw_only=True)
class MatrixFlags:
    """What the command line says of F, under the flags' names. None is not stated."""

    training_matrix: StrPath | None = None
    f_variable: str | None = None
    f_axes: str | None = None
    values: str | None = None
    num_chains: int | None = None
    chain_noise: float | None = None
    element_noise: float | None = None


class Commanded(NamedTuple):
    """The weights that the array was set to, with its chains, and where they came from."""

    sensing: Sensing
    source: str


def read_commanded(
    capture: Capture,
    flags: MatrixFlags,
    *,
    receivers: torch.Tensor | Sensing | None = None,
    dma: DMA | None = None,
) -> Commanded:
    """The capture's F, shared or one a frame, before any `dma` acts on it.

    The first of these is used: the file in the `flags`, the variable that they name, the
    `receivers` own F, the capture's F. There is a warning if the capture's F is another.
    """
    reader = _Reader(capture, flags, None if dma is None else dma.table)
    names = ("state_indices", *_F_NAMES) if flags.values == "states" else _F_NAMES
    own, path = capture.file.find(*names), flags.training_matrix
    if path is not None:
        with ArrayFile(path) as file:
            sensing, source = reader.read(file, path, flags.f_variable or names), str(path)
    elif flags.f_variable is None and receivers is not None:
        sensing, source = as_sensing(receivers), "the receiver"
    elif name := flags.f_variable or own:
        sensing, source, own = reader.read(capture.file, capture.path, name), "the capture", None
    else:
        raise ValueError(
            f"{capture.path} has no variable F; name it with --f-variable, or give "
            "--training-matrix FILE or --receiver FILE"
        )
    check_limit(f"N, the count of columns in F from {source},", sensing.num_elements, "elements")
    described = dma or (receivers if isinstance(receivers, Sensing) else None)
    chains = _chains(capture, flags, described)
    _check_sizes(capture, sensing, chains.get("num_chains", 1), source)
    m = receivers.waveguide if isinstance(receivers, Sensing) else None
    sensing = replace(sensing, waveguide=m, **chains)
    if own is not None and (gap := reader.gap(own, sensing.weights)):
        advice = "leave out --training-matrix" if path else f"add --f-variable {own}"
        warnings.warn(
            f"using F from {source}, but the capture's {own} {gap}; to use that, {advice}",
            stacklevel=2,
        )
    return Commanded(sensing, source)


def _chains(
    capture: Capture, flags: MatrixFlags, described: DMA | Sensing | None
) -> dict[str, Any]:
    """From the flags, or else the capture. What describes the array must agree with them."""
    found = {}
    for name, flag in _CHAIN_FLAGS.items():
        claims = {flag: getattr(flags, name)}
        if claims[flag] is None:
            claims[f"the capture's {name}"] = _number(capture.file, name)
        if name == "num_chains":
            claims["Y's axis C"] = capture.num_chains
        claims["the array or the receiver"] = getattr(described, name, None)
        claims = {origin: value for origin, value in claims.items() if value is not None}
        if len(set(claims.values())) > 1:
            listing = " and ".join(f"{value:g} by {origin}" for origin, value in claims.items())
            raise ValueError(f"{name} is {listing}; they must agree")
        if claims:
            found[name] = next(iter(claims.values()))
    return found


def _number(file: ArrayFile, name: str) -> float | None:
    if file.find(name) is None:
        return None
    value = file.read(name, ndim=0).item()
    if isinstance(value, complex) or not value >= 0:
        raise ValueError(f"the variable {name} must be a real number of at least 0, got {value}")
    return int(value) if float(value).is_integer() else value


def _check_sizes(capture: Capture, sensing: Sensing, C: int, source: str) -> None:
    (_, K, T, M), (P, N) = capture.frames.shape, sensing.weights.shape[-2:]
    if sensing.num_subcarriers not in (None, K):
        raise ValueError(
            f"F from {source} is for K = {sensing.num_subcarriers}, but {capture.layout}"
        )
    if P * C == M:
        return
    hints = {
        "transpose F, ": N * C == M and source != "the receiver",
        f"for {M // P} chains give --chains {M // P}, ": C == 1 and M % P == 0 == N % (M // P),
        "for frames last give --axes KTPB, ": P * C == T and capture.axes == "BKTP",
        "for states second give --axes KPT or TPK, ": P * C == T and capture.axes == "KTP",
        "for states first give --axes PTK or PKT, ": P * C == K and capture.axes == "KTP",
    }
    advice = "".join(f"{hint}or " for hint, applies in hints.items() if applies)
    raise ValueError(
        f"F from {source} is {P} x {N} and needs a row for each state"
        + (f" of {C} chains" if C > 1 else "")
        + f", but {capture.layout}; {advice}check --axes, and that the frames were sent with this F"
    )


@dataclass(frozen=True)
class _Reader:
    capture: Capture
    flags: MatrixFlags
    table: torch.Tensor | None

    def read(self, file: ArrayFile, path: StrPath, variable: Names) -> Sensing:
        ours = stored_kind(file, path) is not None  # This refuses a newer version.
        values, (B, K, _, _) = self.flags.values, self.capture.frames.shape
        stored, _ = file._weights(variable, None, None if values == "states" else values)
        if values is None and stored.numel() and not stored.is_complex():
            raise ValueError(
                f"F in {path} holds real numbers; say what they are with --values weights, "
                "phases (radians), degrees or states"
            )
        stated, first = self.flags.f_axes, ours or self.capture.frames_first
        declared = None if stated else _number(file, "per_subcarrier")
        extra = "B" * (stored.ndim > 2 + bool(declared)) + "K" * bool(declared)
        axes = stated or (f"{extra}PN" if first else f"PN{extra[::-1]}")
        if sorted(axes) not in [sorted(f"{more}PN") for more in ("", "B", "K", "BK")]:
            raise ValueError(f"--f-axes must have P and N, and may have B and K, got {axes!r}")
        unstated = stated is None and declared is None and stored.ndim == 3
        by_subcarrier = f"for one F a subcarrier give --f-axes {axes.replace('B', 'K')}"
        if stored.ndim != len(axes) or ("B" in axes and stored.shape[axes.index("B")] != B):
            each = f"{B} x P x N" if first else f"P x N x {B}"
            expected = f"the axes {axes}, with B = {B}" if stated or declared else "P x N"
            raise ValueError(
                f"F in {path} has shape {tuple(stored.shape)}; expected {expected}"
                + (f", or {each} for one F a frame; {by_subcarrier}" if unstated else "")
                + ("; state its axes with --f-axes" if stored.ndim > 3 and not stated else "")
            )
        if unstated and B == K > 1:
            warnings.warn(
                f"F in {path} was read as one F for each of the {B} frames, but there are as many "
                f"subcarriers; {by_subcarrier}, or confirm this reading with --f-axes {axes}",
                stacklevel=3,
            )
        # One frame's bad F makes that frame invalid, and stops no other.
        finite = stored.isfinite() | ("B" not in axes)
        F = self._weights(file, path, stored.where(finite, torch.zeros_like(stored)))
        F = F.where(finite, torch.nan).permute([axes.index(a) for a in "BKPN" if a in axes])
        return Sensing(F, per_subcarrier="K" in axes)

    def gap(self, name: str, used: torch.Tensor) -> str | None:
        """How the capture's own F differs from the one in use, or None if it is the same."""
        file = self.capture.file
        try:
            stored = file.read(name)
            flags = replace(
                self.flags,
                values=None if stored.is_complex() else self.flags.values,
                f_axes=self.flags.f_axes if stored.ndim == used.ndim else None,
            )
            own = replace(self, flags=flags).read(file, self.capture.path, name).weights
        except ValueError as error:
            return f"could not be compared with it ({error})"
        if own.shape[-2:] != used.shape[-2:] or (
            own.ndim > 2 < used.ndim and own.shape != used.shape
        ):
            return f"is {' x '.join(map(str, own.shape))}"
        gap = float(((own - used).abs().square().nanmean() / used.abs().square().nanmean()).sqrt())
        return f"differs from it by {gap:.1%} (rms)" if gap > _SAME_MATRIX else None

    def _weights(self, file: ArrayFile, path: StrPath, stored: torch.Tensor) -> torch.Tensor:
        if self.flags.values != "states":
            return as_weights(stored, path, self.flags.values)
        table = self.table
        if table is None and file.find("state_table"):
            table = as_weights(file.read("state_table", ndim=1), path, "weights")
        if table is None:
            raise ValueError(
                "--values states needs the elements' table: give an --array with discrete "
                f"elements, or save it in {path} as state_table"
            )
        places = torch.arange(len(table), device="cpu")
        if stored.is_complex() or not torch.isin(stored.double(), places.double()).all():
            raise ValueError(
                f"the states in {path} must be whole numbers from 0 to {len(table) - 1}, counted "
                "from 0"
            )
        return table.detach().cpu()[stored.long()]
