"""What a prior was trained for."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import nn

from dmatorch._core.checks import check_complex


@dataclass(frozen=True, kw_only=True, eq=False)
class TrainedFor:
    """The array, the waveguide and the frames behind a prior. None stands for not known.

    It is the prior's attribute `trained_for`, so it goes wherever the prior goes. It vouches for
    frames only while the prior's state is the one that it was sealed with.

    Attributes:
        shape: the array's `(D, L)`.
        waveguide: the m `(N,)` in the channels that it learned from.
        unit: the m of the unit that a receiver has moved it to, if any; that receiver keeps it.
        frames: fingerprints of the frames that it was trained or validated on.
        sketches: short projections of those frames, by which other snapshots of them are known.
        unrecorded: whether it has also seen frames that are not among `frames`.
        setting: the frames of its last training, in words.
        link: the `FrameDataModule` options of that training, as plain values.
        digest: that of the prior's state when the record was last true.
    """

    shape: tuple[int, int] | None = None
    waveguide: torch.Tensor | None = None
    unit: torch.Tensor | None = None
    frames: torch.Tensor | None = None
    sketches: torch.Tensor | None = None
    unrecorded: bool = False
    setting: str | None = None
    link: dict[str, Any] | None = None
    digest: str | None = None

    @classmethod
    def fresh(
        cls,
        prior: nn.Module,
        *,
        shape: tuple[int, int] | None = None,
        waveguide: torch.Tensor | None = None,
    ) -> Self:
        """The record of a `prior` that has seen no recorded frame."""
        if waveguide is not None:
            waveguide = None if waveguide.is_meta else checked_waveguide(waveguide, len(waveguide))
        none = torch.zeros(0, dtype=torch.int64, device="cpu")
        return cls(shape=shape, waveguide=waveguide, frames=none).sealed(prior.state_dict())

    def sealed(self, state: Mapping[str, Any]) -> Self:
        """The same record, declared true of the prior with this `state`."""
        return replace(self, digest=_digest(state))

    def vouches_for(self, prior: nn.Module) -> bool:
        """Whether `prior`, as it is now, has seen no recorded frame but `frames`."""
        complete = self.frames is not None and not self.unrecorded
        return complete and self.digest == _digest(prior.state_dict())

    def including(self, other: "TrainedFor") -> Self:
        """With the frames of `other` too."""
        return replace(
            self,
            frames=_union(self.frames, other.frames),
            sketches=_union(self.sketches, other.sketches),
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


def _digest(state: Mapping[str, Any]) -> str:
    """A hash of the tensors in `state` that does not depend on their device or precision."""
    digest = hashlib.blake2b(digest_size=16)
    for _, value in sorted(state.items()):
        if isinstance(value, torch.Tensor) and not value.is_meta:
            dtype = torch.complex64 if value.is_complex() else torch.float32
            digest.update(value.detach().to("cpu", dtype).numpy(force=True).tobytes())
    return digest.hexdigest()


def _union(first: torch.Tensor | None, second: torch.Tensor | None) -> torch.Tensor | None:
    parts = [rows for rows in (first, second) if rows is not None]
    if not parts:
        return None
    rows = torch.cat(parts)
    return rows.unique(dim=0 if rows.ndim > 1 else None) if len(rows) else rows
