"""A user's capture: frames Y, with the F and the pilots that go with them."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import torch

from dmatorch._core.paths import StrPath
from dmatorch.files._array_file import ArrayFile, Names, read_array
from dmatorch.files._cells import parse_number
from dmatorch.files._frames import Frames
from dmatorch.files._stored import stored_kind
from dmatorch.files._weights import as_weights

_F_NAMES = ("F", "training_matrix")
_SAME_MATRIX = 1e-3


@dataclass(frozen=True, kw_only=True)
class Capture:
    """The frames of an open file, and readers for what must agree with them in size.

    An array with a value for each frame has its frame axis first if Y has, and otherwise last.
    """

    file: ArrayFile
    path: StrPath
    axes: str
    frames: Frames

    @classmethod
    def locate(cls, file: ArrayFile, path: StrPath, variable: str | None, axes: str) -> "Capture":
        """Find Y, and check it against `axes`."""
        frames, axes = file.frames(variable or ("Y",), axes=axes), axes.upper()
        capture = cls(file=file, path=path, axes=axes, frames=frames)
        if frames.shape[-1] == 1 and axes == "BKTP":
            raise ValueError(
                f"{capture.layout}; for a single frame give --axes KTP, and if P really is 1, "
                "--axes BKT"
            )
        if not len(frames):
            raise ValueError(f"{path} holds no frames")
        if not frames[:0].is_complex():
            raise ValueError(f"Y in {path} holds real numbers; save the samples as I + 1j * Q")
        return capture

    @property
    def layout(self) -> str:
        """Y's sizes in words."""
        B, K, T, P = self.frames.shape
        return f"under --axes {self.axes}, {self.path} has B = {B}, K = {K}, T = {T}, P = {P}"

    def training_matrix(
        self,
        path: StrPath | None,
        variable: str | None,
        values: str | None,
        receivers: torch.Tensor | None,
    ) -> tuple[torch.Tensor, str]:
        """F `(P, N)` or `(B, P, N)`, and where it came from.

        The first of these is used: the file `path`, the capture's `variable`, the receiver's F,
        the capture's own F. There is a warning if the capture's own F is another.
        """
        own = self.file.find(*_F_NAMES)
        if path is not None:
            with ArrayFile(path) as file:
                stored_kind(file, path)  # Refuses an export of a newer version.
                F, source = self._matrix(file, path, variable or _F_NAMES, values), str(path)
        elif variable is None and receivers is not None:
            F, source = receivers.detach(), "the receiver"
        elif name := variable or own:
            F, source, own = self._matrix(self.file, self.path, name, values), "the capture", None
        else:
            raise ValueError(
                f"{self.path} has no variable F; name it with --f-variable, or give "
                "--training-matrix FILE or --receiver FILE"
            )
        P = self.frames.shape[-1]
        if F.shape[-2] != P:
            raise ValueError(
                f"F from {source} is {F.shape[-2]} x {F.shape[-1]} and needs a row for each "
                f"state, but {self.layout}; "
                + ("transpose F, or " if F.shape[-1] == P else "")
                + "check --axes, and that the frames were sent with this F"
            )
        if own is not None and (gap := self._gap(own, values, F)):
            advice = "leave out --training-matrix" if path else f"add --f-variable {own}"
            warnings.warn(
                f"using F from {source}, but the capture's {own} {gap}; to use that, {advice}",
                stacklevel=2,
            )
        return F, source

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
        stored, B = read_array(path, names), len(self.frames)
        if not stored.is_complex():
            raise ValueError(
                f"{path} holds real numbers, which could be gains or phases; save complex values"
            )
        if stored.numel() == num_elements == max(stored.shape, default=1):
            return stored.flatten()
        wanted = (B, num_elements) if self._frames_first else (num_elements, B)
        if stored.shape != wanted:
            raise ValueError(
                f"{path} has shape {tuple(stored.shape)}; expected N = {num_elements} values, or "
                f"{wanted} for one set a frame"
            )
        return stored if self._frames_first else stored.mT

    @property
    def _frames_first(self) -> bool:
        return self.axes.startswith("B") or "B" not in self.axes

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

    def _matrix(
        self, file: ArrayFile, path: StrPath, variable: Names, values: str | None
    ) -> torch.Tensor:
        stored, B = file.read(variable), len(self.frames)
        if values is None and stored.numel() and not stored.is_complex():
            raise ValueError(
                f"F in {path} holds real numbers; say what they are with --values weights, "
                "--values phases (radians) or --values degrees"
            )
        if stored.ndim == 3:  # One frame's bad F makes that frame invalid, and stops no other.
            finite = stored.isfinite()
            F = as_weights(stored.where(finite, 0), path, values).where(finite, torch.nan)
            F = F if self._frames_first else F.permute(2, 0, 1)
        else:
            F = as_weights(stored, path, values)
        if F.ndim != 2 and (F.ndim != 3 or len(F) != B):
            each = f"{B} x P x N" if self._frames_first else f"P x N x {B}"
            raise ValueError(
                f"F in {path} has shape {tuple(stored.shape)}; expected P x N, or {each} for "
                "one F a frame"
            )
        return F

    def _gap(self, name: str, values: str | None, used: torch.Tensor) -> str | None:
        """How the capture's own F differs from the one in use, or None if it is the same."""
        try:
            real = not self.file.read(name).is_complex()
            own = self._matrix(self.file, self.path, name, values if real else None)
        except ValueError as error:
            return f"could not be compared with it ({error})"
        if own.shape[-2:] != used.shape[-2:]:
            return f"is {own.shape[-2]} x {own.shape[-1]}"
        gap = float(((own - used).abs().square().mean() / used.abs().square().mean()).sqrt())
        return f"differs from it by {gap:.1%} (rms)" if gap > _SAME_MATRIX else None
