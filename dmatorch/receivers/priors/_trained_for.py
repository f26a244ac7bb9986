"""What a prior was trained for."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch

from dmatorch._core.checks import check_complex


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainedFor:
    """The array, the waveguide and the frames behind a prior. None stands for not known.

    It is the prior's attribute `trained_for`, so it goes wherever the prior goes. It knows only
    of the training that dmatorch ran, and of frames that were the very same.

    Attributes:
        shape: the array's `(D, L)`.
        waveguide: the m `(N,)` in the channels that it learned from.
        unit: the m of the unit that a receiver has moved it to, if any; that receiver keeps it.
        frames: hashes of the frames that it was trained or validated on.
        unrecorded: whether it has also seen frames that are not among `frames`.
        setting: the frames of its last training, in words.
        link: the `FrameDataModule` options of that training, as plain values.
    """

    shape: tuple[int, int] | None = None
    waveguide: torch.Tensor | None = None
    unit: torch.Tensor | None = None
    frames: torch.Tensor | None = None
    unrecorded: bool = False
    setting: str | None = None
    link: dict[str, Any] | None = None

    def including(self, other: "TrainedFor") -> Self:
        """With the frames of `other` too."""
        known = [frames for frames in (self.frames, other.frames) if frames is not None]
        return replace(
            self,
            frames=torch.cat(known).unique() if known else None,
            unrecorded=self.unrecorded or other.unrecorded,
            setting=other.setting or self.setting,
            link=other.link or self.link,
        )

    @property
    def waveguide_in_use(self) -> torch.Tensor | None:
        """The m of the frames that the prior now expects."""
        return self.waveguide if self.unit is None else self.unit

    def moved_to(self, waveguide: torch.Tensor) -> "TrainedFor":
        """The record of the same prior on a unit whose response is `waveguide`."""
        if self.waveguide is None:
            raise ValueError(
                "this receiver does not know the waveguide that its prior was trained for; "
                "set receiver.waveguide first"
            )
        m = checked_waveguide(waveguide, len(self.waveguide))
        if (revived := (m != 0) & (self.waveguide == 0)).any():
            raise ValueError(
                f"the prior knows nothing of elements {revived.nonzero().flatten().tolist()}, "
                "which were dead when it was trained"
            )
        return replace(self, unit=m)

    def correction(self, weights: torch.Tensor) -> torch.Tensor | None:
        """m_new / m_old at unit mean power, like `weights`; None if the prior was never moved."""
        if self.waveguide is not None and len(self.waveguide) != weights.shape[-1]:
            raise ValueError(
                f"the prior is for N = {len(self.waveguide)} elements, got a training matrix of "
                f"shape {tuple(weights.shape)}"
            )
        if self.waveguide is None or self.unit is None:
            return None
        old, new = self.waveguide.to(weights), self.unit.to(weights)
        ratio = torch.where(old == new, 1, new / torch.where(old == 0, 1, old))
        return ratio / ratio.abs().square().mean().sqrt()


def checked_waveguide(m: torch.Tensor, num_elements: int) -> torch.Tensor:
    """A copy of m on the CPU, if a prior could be trained for it."""
    if check_complex("waveguide", m, "N").shape != (num_elements,):
        raise ValueError(f"waveguide must have shape ({num_elements},), got {tuple(m.shape)}")
    if not (m.isfinite().all() and m.any()):
        raise ValueError(f"waveguide must be finite and not all zero, got {m.tolist()}")
    return m.detach().to("cpu", copy=True).resolve_conj()
