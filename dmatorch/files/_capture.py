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

_CHAINS = {"num_chains": "chains", "chain_noise": "chain-noise", "element_noise": "element-noise"}
_SAME_MATRIX, _OTHER_MATRIX = 1e-3, 0.5  # The rms difference between two F, relative.


@contextmanager
def open_capture(path: StrPath, flags: Namespace) -> Iterator["Capture"]:
    """The capture in `path`, as a command's `flags` describe it, for as long as the block lasts."""
    with ArrayFile(path) as file:
        yield Capture(file, path, flags)


class Capture:
    """The `frames (B, K, T, M)` of an open file, and readers for what must agree with them.

    An array with a value for each frame has its frame axis first if Y has, and otherwise last.
    """

    def __init__(self, file: ArrayFile, path: StrPath, flags: Namespace) -> None:
        if stored_kind(file, path) == "result":
            raise ValueError(f"{path} is a result; give the capture behind it")
        self._file, self._path, self._flags = file, path, flags
        names = flags.y_variable or ("Y",)
        usual = "KTP" if len(file._select(names).shape) == 3 else "BKTP"
        axes = self._axes = (flags.axes or usual).upper()
        self._frames_first = axes.startswith("B") or "B" not in axes
        self.frames = file.frames(names, axes=axes, order="BKTPC")
        B, K, T, P, self._chains = self.frames.shape
        self.frames.shape = (B, K, T, M := P * self._chains)
        self._layout = f"under --axes {axes}, {path} has (B, K, T, samples) = {B, K, T, M}"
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
        flags = self._flags
        indices = ["state_indices"] if flags.values == "states" else []
        names = (*indices, "F", "training_matrix")
        own, source = self._file.find(*names), flags.training_matrix
        if source is not None:
            with ArrayFile(source) as file:
                F = self._weights(file, source, flags.f_variable or names, dma)
        elif flags.f_variable is None and receivers is not None:
            F, source = as_sensing(receivers), "the receiver"
        elif name := flags.f_variable or own:
            F, source, own = self._weights(self._file, self._path, name, dma), "the capture", None
        else:
            raise ValueError(
                f"{self._path} has no variable F; name it with --f-variable, or give "
                "--training-matrix FILE or --receiver FILE"
            )
        described = receivers if isinstance(receivers, Sensing) else None
        chains = self._chain_options(dma or described)
        C, (P, N) = chains.get("num_chains", 1), F.weights.shape[-2:]
        if self.frames.shape[-1] != P * C:
            raise ValueError(
                f"F from {source} has {P} rows of {N} weights for {C} chain(s), but "
                f"{self._layout}; check --axes and --chains, or transpose F"
            )
        if dma is not None:  # The array adds its own noise.
            chains |= {"chain_noise": 1.0, "element_noise": 0.0}
        F = replace(F, waveguide=getattr(described, "waveguide", None), **chains)
        if own is not None:
            self._check_own(self._weights(self._file, self._path, own, dma), own, F, source)
        return F, source

    def pilots(self, receivers: ResourceGrid | None) -> torch.Tensor | ResourceGrid:
        """A grid from a file, or else the first symbols `(count,)` or `(B, count)`, which `--ofdm`
        spreads over a grid. The `receivers` own grid serves if no pilots are given."""
        flags, file, (B, K, T, _) = self._flags, self._file, self.frames.shape
        if flags.grid:
            with ArrayFile(flags.grid) as other:
                return self._grid(other, flags.grid)
        name = flags.pilots_variable or file.find("pilots")
        if not (flags.pilot_symbols or flags.pilots_axes):
            if name is None and receivers is not None:
                return receivers
            # A variable called mask may be for something else, so the pilots must span the grid.
            shape = file.shapes.get(file.find(name or "pilots") or "", ())
            spans = Counter((K, T)) <= Counter(shape)
            if spans and file.find("mask"):
                return self._grid(file, self._path)
            if spans and min(K, T) > 1 and (len(shape) > 2 or B not in shape):
                raise ValueError(
                    f"the pilots in {self._path} have shape {shape}, as on an OFDM grid; save the "
                    f"variable mask too, {K} x {T} and true wherever there are no data"
                )
        first = self._first_symbols(name)
        if not (flags.ofdm or flags.frequency_offset or flags.code_rate or receivers):
            return first
        if first.ndim > 1:
            raise ValueError("on a grid, all frames must have the same pilots")
        mask = (torch.arange(T, device="cpu") < len(first)).expand(K, T)
        return ResourceGrid(torch.nn.functional.pad(first, (0, T - len(first))) * mask[None], mask)

    def per_element(self, path: StrPath | None, names: Names, N: int) -> torch.Tensor | None:
        """Complex values `(N,)` or `(B, N)` from a file, if there is one."""
        if path is None:
            return None
        stored, (B, K, _, _) = read_array(path, names), self.frames.shape
        if not stored.is_complex():
            raise ValueError(f"{path} holds real numbers, not complex gains")
        if stored.numel() == N == max(stored.shape, default=1):
            return stored.flatten()
        rows, columns = (B, N) if self._frames_first else (N, B)
        if stored.shape == (rows, columns) and B == K:
            raise ValueError(
                f"{path} has a set for each of {B} frames or of as many subcarriers, and only the "
                f"first can be used; to confirm that, save it as {rows} x 1 x {columns}"
            )
        if stored.shape not in ((rows, columns), (rows, 1, columns)):
            raise ValueError(f"{path} is {tuple(stored.shape)}, not ({N},) or {rows, columns}")
        return stored.reshape(B, N) if self._frames_first else stored.reshape(N, B).mT

    def _first_symbols(self, name: str | None) -> torch.Tensor:
        (B, _, T, _), flags = self.frames.shape, self._flags
        given, axes = flags.pilot_symbols, flags.pilots_axes
        if given is None and name is None:
            raise ValueError(
                f"{self._path} has no variable pilots; name it with --pilots-variable, or give "
                "each frame's known first symbols, as in --pilot-symbols 1"
            )
        if given is None:
            stored = self._file.read(name)
        elif None not in (numbers := [parse_number(cell.strip()) for cell in given.split(",")]):
            stored, axes = torch.tensor(numbers, dtype=torch.complex128), "T"
        elif Path(given).expanduser().exists():
            stored = read_array(given, flags.pilots_variable or ("pilots",))
        else:
            raise ValueError(f"--pilot-symbols {given} is neither a list like 1,-1j nor a file")
        shape, is_vector = tuple(stored.shape), stored.squeeze().ndim <= 1
        if not axes and 1 < B <= T and shape == ((B, 1) if self._frames_first else (1, B)):
            raise ValueError(
                f"the {B} pilots could be the first symbols of every frame (--pilots-axes T), or "
                f"one for each of the {B} frames (--pilots-axes B); say which"
            )
        if not axes and is_vector:
            axes = "B" if B > T and B in shape else "T"
        axes = axes or ("BT" if self._frames_first else "TB")
        stored = stored.flatten() if is_vector and len(axes) == 1 else stored
        if stored.ndim == len(axes):
            pilots = stored.mT if axes == "TB" else stored[:, None] if axes == "B" else stored
            if 1 <= pilots.shape[-1] <= T and (axes == "T" or len(pilots) == B):
                return pilots.to(torch.complex128)
        raise ValueError(
            f"the pilots have shape {shape}, read as {axes}, but {self._layout}; they must be the "
            "first 1 to T symbols, of all frames or of each; check --axes and --pilots-axes"
        )

    def _grid(self, file: ArrayFile, path: StrPath) -> ResourceGrid:
        """Subcarriers and symbols are in Y's order, and users are first if Y's frames are."""
        ours, name = stored_kind(file, path), self._flags.pilots_variable or "pilots"
        plane = "TK" if not ours and 0 <= self._axes.find("T") < self._axes.find("K") else "KT"
        order = f"U{plane}" if ours or self._frames_first else f"{plane}U"
        axes = plane if file.read(name).ndim == 2 else order.replace("U", "B")
        pilots = file.frames(name, axes=axes, order="BKT")[:]
        (mask,) = file.frames("mask", axes=plane, order="BKT")[:]
        if not mask.shape == pilots.shape[1:] == self.frames.shape[1:3]:
            raise ValueError(
                f"{self._layout}, and the pilots and the mask in {path} do not fit that; they need "
                f"the axes {order} ({plane} for one user) and {plane}"
            )
        if not ((mask == 0) | (mask == 1)).all():
            raise ValueError(f"the mask in {path} must hold only 1 (no data) and 0 (data)")
        return ResourceGrid(pilots.to(torch.complex128), mask == 1)

    def _weights(self, file: ArrayFile, path: StrPath, name: Names, dma: DMA | None) -> Sensing:
        values, axes, (B, K, _, _) = self._flags.values, self._flags.f_axes, self.frames.shape
        if file is self._file and self._flags.training_matrix:  # The flags describe that file.
            values = None if file.read(name).is_complex() else values
            axes = axes if len(axes or "") == file.read(name).ndim else None
        stored, _ = file._weights(name, None, None if values == "states" else values)
        if not axes:
            by_subcarrier = _number(file, "per_subcarrier")
            if by_subcarrier is None and stored.ndim > 2 and B == K > 1:
                raise ValueError(f"F in {path} is one a frame or one a subcarrier; give --f-axes")
            extra = "K" if by_subcarrier else ""
            extra = f"B{extra}" if stored.ndim > 2 + len(extra) else extra
            first = self._frames_first or stored_kind(file, path)
            axes = f"{extra}PN" if first else f"PN{extra[::-1]}"
        if "".join(sorted(axes)) not in ("NP", "BNP", "KNP", "BKNP"):
            raise ValueError(f"--f-axes must have P and N, and may have B and K, got {axes!r}")
        if stored.ndim != len(axes) or ("B" in axes and stored.shape[axes.index("B")] != B):
            raise ValueError(
                f"F in {path} has shape {tuple(stored.shape)}, read as {axes}, but {self._layout}; "
                "state its axes with --f-axes"
            )
        finite = stored.isfinite() | ("B" not in axes)  # One frame's bad F stops no other frame.
        F = stored.masked_fill(~finite, 0)
        F = _looked_up(F, file, path, dma) if values == "states" else as_weights(F, path, values)
        F = F.where(finite, torch.nan).permute([axes.index(a) for a in "BKPN" if a in axes])
        return Sensing(F, per_subcarrier="K" in axes)

    def _chain_options(self, described: DMA | Sensing | None) -> dict[str, Any]:
        """From the flags, or else the capture. What describes the array must agree with them."""
        found = {}
        for name, flag in _CHAINS.items():
            stated = getattr(self._flags, name)
            claims = {
                f"--{flag}": stated,
                f"the capture's {name}": _number(self._file, name) if stated is None else None,
                "Y's axis C": self._chains if flag == "chains" and "C" in self._axes else None,
                "the array or the receiver": getattr(described, name, None),
            }
            claims = {origin: value for origin, value in claims.items() if value is not None}
            if len(set(claims.values())) > 1:
                listing = " and ".join(f"{value:g} by {origin}" for origin, value in claims.items())
                raise ValueError(f"{name} is {listing}; they must agree")
            if claims:
                found[name] = max(claims.values())
        return found

    def _check_own(self, own: Sensing, name: str, used: Sensing, source: str) -> None:
        """A named file may correct the capture's F, or replace it if the frames can check that."""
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


def _number(file: ArrayFile, name: str) -> float | None:
    if file.find(name) is None:
        return None
    value = file.read(name, ndim=0).item()
    if isinstance(value, complex) or not value >= 0:
        raise ValueError(f"the variable {name} must be a real number of at least 0, got {value}")
    return int(value) if float(value).is_integer() else value


def _looked_up(states: torch.Tensor, file: ArrayFile, path: StrPath, dma: Any) -> torch.Tensor:
    table = None if dma is None else dma.table
    if table is None and file.find("state_table"):
        table = as_weights(file.read("state_table", ndim=1), path, "weights")
    if table is None:
        raise ValueError("--values states needs the elements' table, from --array or state_table")
    places = torch.arange(len(table), dtype=torch.float64, device="cpu")
    if states.is_complex() or not torch.isin(states.double(), places).all():
        raise ValueError(f"the states in {path} must be whole numbers from 0 to {len(table) - 1}")
    return table.detach().cpu()[states.long()]
