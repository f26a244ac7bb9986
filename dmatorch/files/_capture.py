"""A user's capture: frames Y, with the F, the pilots and the other values that go with them."""

import warnings
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch

from dmatorch._core.limits import check_size
from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import ArrayFile, Names, read_array
from dmatorch.files._columns import parse_number
from dmatorch.files._stored import stored_kind
from dmatorch.files._weights import as_weights
from dmatorch.system import DMA, ResourceGrid, Sensing, as_sensing

_F_NAMES = ("F", "training_matrix")
_CHAINS = {
    "num_chains": "--chains",
    "chain_noise": "--chain-noise",
    "element_noise": "--element-noise",
}
_SAME_MATRIX, _OTHER_MATRIX = 1e-3, 0.5  # The rms difference between two F, relative.


class Capture:
    """The `frames (B, K, T, M)` of an open file, and readers for what must agree with them.

    `flags` are those of the commands for Y and F. An array with a value for each frame has its
    frame axis first if Y has, and otherwise last.
    """

    def __init__(self, file: ArrayFile, path: StrPath, flags: Namespace) -> None:
        if stored_kind(file, path) == "result":
            raise ValueError(f"{path} is a result; give the capture behind it")
        names = flags.y_variable or ("Y",)
        usual = "KTP" if len(file._select(names)[1].shape) == 3 else "BKTP"
        self.file, self._path, self._flags = file, path, flags
        axes = self._axes = (flags.axes or usual).upper()
        self._frames_first = axes.startswith("B") or "B" not in axes
        self.frames = file.frames(names, axes=axes, order="BKTPC")
        B, K, T, P, C = self.frames.shape
        self.frames.shape = (B, K, T, P * C)
        self._chains = C if "C" in axes else None
        samples = f"P = {P}, C = {C}" if self._chains else f"P = {P}"
        self._layout = f"under --axes {axes}, {path} has B = {B}, K = {K}, T = {T}, {samples}"
        if not B:
            raise ValueError(f"{path} holds no frames")
        check_size(f"a frame of {path} under --axes {axes}", subcarriers=K, symbols=T, states=P)
        if P == 1 and axes == "BKTP":
            raise ValueError(f"{self._layout}; for one frame give --axes KTP, for one state BKT")
        if not self.frames[:0].is_complex():
            raise ValueError(f"Y in {path} holds real numbers; save the samples as I + 1j * Q")

    def training_matrix(
        self, dma: DMA | None, receivers: torch.Tensor | Sensing | None = None
    ) -> tuple[Sensing, str]:
        """The F that the array was set to, shared or one a frame, and where it came from.

        That is the first of: the file in the flags, the variable that they name, the `receivers`
        own F, the capture's F. The capture's F must not contradict the one in use.
        """
        flags, table = self._flags, None if dma is None else dma.table
        names = ("state_indices", *_F_NAMES) if flags.values == "states" else _F_NAMES
        own, path = self.file.find(*names), flags.training_matrix
        if path is not None:
            with ArrayFile(path) as file:
                sensing, source = self._weights(file, path, flags.f_variable or names, table), path
        elif flags.f_variable is None and receivers is not None:
            sensing, source = as_sensing(receivers), "the receiver"
        elif name := flags.f_variable or own:
            sensing, source = self._weights(self.file, self._path, name, table), "the capture"
            own = None
        else:
            raise ValueError(
                f"{self._path} has no variable F; name it with --f-variable, or give "
                "--training-matrix FILE or --receiver FILE"
            )
        described = receivers if isinstance(receivers, Sensing) else None
        chains = self._chain_options(dma or described)
        C, (P, N) = chains.get("num_chains", 1), sensing.weights.shape[-2:]
        if self.frames.shape[-1] != P * C:
            raise ValueError(
                f"F from {source} has {P} rows of {N} weights for {C} chain(s), but "
                f"{self._layout}; check --axes and --chains, or transpose F"
            )
        sensing = replace(sensing, waveguide=getattr(described, "waveguide", None), **chains)
        if own is not None:
            self._check_own(own, sensing, source, table)
        return sensing, source

    def pilots(self, given: str | None, variable: str | None, axes: str | None) -> torch.Tensor:
        """The pilots `(count,)` or `(B, count)`; `given` lists them or names a file."""
        B, _, T, _ = self.frames.shape
        if given is None:
            if variable is None and self.file.find("pilots") is None:
                raise ValueError(
                    f"{self._path} has no variable pilots; name it with --pilots-variable, or give "
                    "each frame's known first symbols, as in --pilot-symbols 1"
                )
            stored = self.file.read(variable or "pilots")
        elif None not in (numbers := [parse_number(cell.strip()) for cell in given.split(",")]):
            stored, axes = torch.tensor(numbers, dtype=torch.complex128), "T"
        elif Path(given).expanduser().exists():
            stored = read_array(given, variable or ("pilots",))
        else:
            raise ValueError(f"--pilot-symbols {given} is neither a list like 1,-1j nor a file")
        shape = tuple(stored.shape)
        axes = axes or self._pilot_axes(shape)
        if len(axes) == 1 and sum(length != 1 for length in shape) <= 1:
            stored = stored.flatten()
        if stored.ndim == len(axes):
            pilots = stored.mT if axes == "TB" else stored[:, None] if axes == "B" else stored
            if 1 <= pilots.shape[-1] <= T and (axes == "T" or len(pilots) == B):
                return pilots.to(torch.complex128)
        raise ValueError(
            f"the pilots have shape {shape}, read as {axes}, but {self._layout}; they must be the "
            "first 1 to T symbols, of all frames or of each; check --axes and --pilots-axes"
        )

    def grid(self, path: StrPath | None, variable: str | None) -> ResourceGrid | None:
        """The `pilots` and `mask` in the file `path`, or else the capture's own, if any."""
        if path is not None:
            with ArrayFile(path) as file:
                return self._grid(file, path, variable)
        file, (B, K, T, _) = self.file, self.frames.shape
        # A variable called mask may be for something else, so the pilots must span the grid too.
        pilots = file.shapes.get(file.find(variable or "pilots") or "", ())
        spans = len(pilots) > 1 and Counter((K, T)) <= Counter(pilots)
        if spans and file.find("mask"):
            return self._grid(file, self._path, variable)
        if spans and min(K, T) > 1 and (len(pilots) > 2 or B not in pilots):
            raise ValueError(
                f"the pilots in {self._path} have shape {pilots}, as on an OFDM grid; save the "
                f"variable mask too, {K} x {T} and true wherever there are no data"
            )
        return None

    def per_element(self, path: StrPath, names: Names, num_elements: int) -> torch.Tensor:
        """Complex values `(N,)` or `(B, N)` from a file."""
        stored, (B, K, _, _) = read_array(path, names), self.frames.shape
        if not stored.is_complex():
            raise ValueError(
                f"{path} holds real numbers, which could be gains or phases; save complex values"
            )
        if stored.numel() == num_elements == max(stored.shape, default=1):
            return stored.flatten()
        rows, columns = (B, num_elements) if self._frames_first else (num_elements, B)
        if stored.shape == (rows, columns) and B == K:
            raise ValueError(
                f"{path} has a set for each of {B} frames or of as many subcarriers, and only the "
                f"first can be used; to confirm that, save it as {rows} x 1 x {columns}"
            )
        if stored.shape not in ((rows, columns), (rows, 1, columns)):
            raise ValueError(
                f"{path} has shape {tuple(stored.shape)}; expected N = {num_elements} values, or "
                f"{rows, columns} for one set a frame"
            )
        stored = stored.reshape(rows, columns)
        return stored if self._frames_first else stored.mT

    def _pilot_axes(self, shape: tuple[int, ...]) -> str:
        B, _, T, _ = self.frames.shape
        if sum(length != 1 for length in shape) > 1:
            return "BT" if self._frames_first else "TB"
        if B > T and B in shape:
            return "B"
        if B > 1 and shape == ((B, 1) if self._frames_first else (1, B)):
            raise ValueError(
                f"the {B} pilots could be the first symbols of every frame (--pilots-axes T), or "
                f"one for each of the {B} frames (--pilots-axes B); say which"
            )
        return "T"

    def _grid(self, file: ArrayFile, path: StrPath, variable: str | None) -> ResourceGrid:
        """Subcarriers and symbols are in Y's order, and users are first if Y's frames are."""
        (_, K, T, _), ours = self.frames.shape, stored_kind(file, path) is not None
        plane = "TK" if not ours and 0 <= self._axes.find("T") < self._axes.find("K") else "KT"
        order = f"U{plane}" if ours or self._frames_first else f"{plane}U"
        mask, stored = file.read("mask", ndim=2), file.read(variable or "pilots")
        pilots = stored.unsqueeze(order.index("U")) if stored.ndim == 2 else stored
        if pilots.ndim == 3:
            pilots = pilots.permute([order.index(axis) for axis in "UKT"])
        turned = mask if plane == "KT" else mask.mT
        if turned.shape != (K, T) or pilots.shape[1:] != (K, T):
            raise ValueError(
                f"the grid in {path} has pilots {tuple(stored.shape)} and a mask "
                f"{tuple(mask.shape)}, but {self._layout}; they need the axes {order} ({plane} for "
                f"one user) and {plane}"
            )
        if not ((mask == 0) | (mask == 1)).all():
            raise ValueError(f"the mask in {path} must hold only 1 (no data) and 0 (data)")
        return ResourceGrid(pilots.to(torch.complex128), turned == 1)

    def _weights(
        self, file: ArrayFile, path: StrPath, variable: Names, table: torch.Tensor | None
    ) -> Sensing:
        values, own = self._flags.values, file is self.file and self._flags.training_matrix
        if own and file.read(variable).is_complex():
            values = None  # The flags describe the other file.
        stored, _ = file._weights(variable, None, None if values == "states" else values)
        stated = self._flags.f_axes
        if own and len(stated or "") != stored.ndim:
            stated = None
        axes = self._matrix_axes(file, path, stored.shape, stated)
        finite = stored.isfinite() | ("B" not in axes)  # One frame's bad F stops no other frame.
        stored = stored.where(finite, torch.zeros_like(stored))
        if values == "states":
            F = _looked_up(stored, file, path, table)
        else:
            F = as_weights(stored, path, values)
        F = F.where(finite, torch.nan).permute([axes.index(a) for a in "BKPN" if a in axes])
        return Sensing(F, per_subcarrier="K" in axes)

    def _matrix_axes(
        self, file: ArrayFile, path: StrPath, shape: tuple[int, ...], stated: str | None
    ) -> str:
        (B, K, _, _), by_subcarrier = self.frames.shape, _number(file, "per_subcarrier")
        extra = "K" if by_subcarrier else ""
        if len(shape) > 2 + len(extra):
            extra = f"B{extra}"
        first = self._frames_first or stored_kind(file, path) is not None
        axes = stated or (f"{extra}PN" if first else f"PN{extra[::-1]}")
        if sorted(axes) not in [sorted(f"{more}PN") for more in ("", "B", "K", "BK")]:
            raise ValueError(f"--f-axes must have P and N, and may have B and K, got {axes!r}")
        if len(shape) != len(axes) or ("B" in axes and shape[axes.index("B")] != B):
            raise ValueError(
                f"F in {path} has shape {tuple(shape)}, read as {axes}, but {self._layout}; state "
                "its axes with --f-axes"
            )
        if not stated and by_subcarrier is None and extra == "B" and B == K > 1:
            raise ValueError(f"F in {path} could be one a frame or one a subcarrier; give --f-axes")
        return axes

    def _chain_options(self, described: DMA | Sensing | None) -> dict[str, Any]:
        """From the flags, or else the capture. What describes the array must agree with them."""
        found = {}
        for name, flag in _CHAINS.items():
            claims = {flag: getattr(self._flags, name)}
            if claims[flag] is None:
                claims[f"the capture's {name}"] = _number(self.file, name)
            if name == "num_chains":
                claims["Y's axis C"] = self._chains
            claims["the array or the receiver"] = getattr(described, name, None)
            claims = {origin: value for origin, value in claims.items() if value is not None}
            if len(set(claims.values())) > 1:
                listing = " and ".join(f"{value:g} by {origin}" for origin, value in claims.items())
                raise ValueError(f"{name} is {listing}; they must agree")
            if claims:
                found[name] = next(iter(claims.values()))
        return found

    def _check_own(self, name: str, used: Sensing, source: str, table: torch.Tensor | None) -> None:
        """A named file may correct the capture's F, or replace it if the frames can check that."""
        own = self._weights(self.file, self._path, name, table)
        a, b = (F.weights if F.per_subcarrier else F.weights.unsqueeze(-3) for F in (own, used))
        gap = 1.0
        if a.shape[-2:] == b.shape[-2:] and own.num_subcarriers in (None, self.frames.shape[1]):
            gap = float(((a - b).abs().square().nanmean() / b.abs().square().nanmean()).sqrt())
        if gap <= _SAME_MATRIX:
            return
        seen = f"the capture's {name} differs from the F from {source} by {gap:.1%}"
        unchecked = gap > _OTHER_MATRIX and used.num_samples <= used.num_elements
        if unchecked or not self._flags.training_matrix:
            raise ValueError(f"{seen}; choose it with --f-variable {name}, or take it out")
        warnings.warn(f"{seen}, and was passed over", stacklevel=3)


@contextmanager
def open_capture(path: StrPath, flags: Namespace) -> Iterator[Capture]:
    """The capture in `path`, for as long as the block lasts."""
    with ArrayFile(path) as file:
        yield Capture(file, path, flags)


def _number(file: ArrayFile, name: str) -> float | None:
    if file.find(name) is None:
        return None
    value = file.read(name, ndim=0).item()
    if isinstance(value, complex) or not value >= 0:
        raise ValueError(f"the variable {name} must be a real number of at least 0, got {value}")
    return int(value) if float(value).is_integer() else value


def _looked_up(
    states: torch.Tensor, file: ArrayFile, path: StrPath, table: torch.Tensor | None
) -> torch.Tensor:
    if table is None and file.find("state_table"):
        table = as_weights(file.read("state_table", ndim=1), path, "weights")
    if table is None:
        raise ValueError(
            "--values states needs the elements' table: give an --array with discrete elements, "
            f"or save it in {path} as state_table"
        )
    places = torch.arange(len(table), dtype=torch.float64, device="cpu")
    if states.is_complex() or not torch.isin(states.double(), places).all():
        raise ValueError(f"the states in {path} must be whole numbers from 0 to {len(table) - 1}")
    return table.detach().cpu()[states.long()]
