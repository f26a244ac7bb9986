"""A user's capture: frames Y, with the pilots and the other values that go with them."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch

from dmatorch._core.limits import check_limit
from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import ArrayFile, Frames, Names, read_array
from dmatorch.files._columns import parse_number


@dataclass(frozen=True, kw_only=True)
class Capture:
    """The frames `(B, K, T, M)` of an open file, and readers for what must agree with them.

    An array with a value for each frame has its frame axis first if Y has, and otherwise last.
    `num_chains` is the length of Y's axis C, if it has one.
    """

    file: ArrayFile
    path: StrPath
    axes: str
    frames: Frames
    num_chains: int | None = None

    @classmethod
    def locate(
        cls, file: ArrayFile, path: StrPath, variable: str | None, axes: str | None
    ) -> "Capture":
        """Find Y, and check it against `axes`. Unstated ones are BKTP, or KTP for three."""
        names = variable or ("Y",)
        if axes is None:
            axes = "KTP" if len(file._select(names)[1].shape) == 3 else "BKTP"
        axes = axes.upper()
        frames = file.frames(names, axes=axes, order="BKTPC")
        B, K, T, P, C = frames.shape
        frames.shape = (B, K, T, P * C)
        chains = C if "C" in axes else None
        capture = cls(file=file, path=path, axes=axes, frames=frames, num_chains=chains)
        if P == 1 and axes == "BKTP":
            raise ValueError(
                f"{capture.layout}; for a single frame give --axes KTP, and if P really is 1, "
                "--axes BKT"
            )
        if not len(frames):
            raise ValueError(f"{path} holds no frames")
        sizes = {"frames": B, "subcarriers": K, "symbols": T, "states": P}
        for quantity, size in sizes.items():
            check_limit(f"the count of {quantity} in {path} under --axes {axes}", size, quantity)
        if not frames[:0].is_complex():
            raise ValueError(f"Y in {path} holds real numbers; save the samples as I + 1j * Q")
        return capture

    @property
    def layout(self) -> str:
        """Y's sizes in words."""
        B, K, T, M = self.frames.shape
        samples = f"P = {M}" if (C := self.num_chains) is None else f"P = {M // C}, C = {C}"
        return f"under --axes {self.axes}, {self.path} has B = {B}, K = {K}, T = {T}, {samples}"

    @property
    def frames_first(self) -> bool:
        """Whether arrays with a value for each frame have that axis first."""
        return self.axes.startswith("B") or "B" not in self.axes

    def pilots(self, given: str | None, variable: str | None, axes: str | None) -> torch.Tensor:
        """The pilots `(count,)` or `(B, count)`; `given` lists them or names a file."""
        B, _, T, _ = self.frames.shape
        if given is None:
            if variable is None and self.file.find("pilots") is None:
                raise ValueError(
                    f"{self.path} has no variable pilots; name it with --pilots-variable, or give "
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
            f"the pilots have shape {shape}, read as {axes}, but {self.layout}; they must be the "
            "first 1 to T symbols, of all frames or of each; check --axes and --pilots-axes"
        )

    def per_element(self, path: StrPath, names: Names, num_elements: int) -> torch.Tensor:
        """Complex values `(N,)` or `(B, N)` from a file."""
        stored, (B, K, _, _) = read_array(path, names), self.frames.shape
        if not stored.is_complex():
            raise ValueError(
                f"{path} holds real numbers, which could be gains or phases; save complex values"
            )
        if stored.numel() == num_elements == max(stored.shape, default=1):
            return stored.flatten()
        wanted = (B, num_elements) if self.frames_first else (num_elements, B)
        spelt_out = (wanted[0], 1, wanted[1])
        if stored.shape == spelt_out:
            stored = stored.squeeze(1)
        elif stored.shape == wanted and B == K:
            warnings.warn(
                f"{path} was read as one set for each of the {B} frames, but there are as many "
                f"subcarriers, and it cannot be one for each of those; to confirm, save it as "
                f"{' x '.join(map(str, spelt_out))}",
                stacklevel=2,
            )
        if stored.shape != wanted:
            raise ValueError(
                f"{path} has shape {tuple(stored.shape)}; expected N = {num_elements} values, or "
                f"{wanted} for one set a frame"
            )
        return stored if self.frames_first else stored.mT

    def _pilot_axes(self, shape: tuple[int, ...]) -> str:
        B, _, T, _ = self.frames.shape
        if sum(length != 1 for length in shape) > 1:
            return "BT" if self.frames_first else "TB"
        if B > T and B in shape:
            return "B"
        if B > 1 and shape == ((B, 1) if self.frames_first else (1, B)):
            raise ValueError(
                f"the {B} pilots could be the first symbols of every frame (--pilots-axes T), or "
                f"one for each of the {B} frames (--pilots-axes B); say which"
            )
        return "T"


@contextmanager
def open_capture(
    path: StrPath, variable: str | None = None, axes: str | None = None
) -> Iterator[Capture]:
    """The capture in `path`, for as long as the block lasts."""
    with ArrayFile(path) as file:
        yield Capture.locate(file, path, variable, axes)
