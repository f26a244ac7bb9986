"""Calibration from frames given all at once or in pieces."""

import math
from typing import Self

import torch

from dmatorch._core.checks import check_shape
from dmatorch._core.repeats import repeat_groups
from dmatorch.receivers.calibration._block import MIN_FRAMES, Block, calibrate_block, expected_nmse
from dmatorch.receivers.calibration._cross_checks import check_halves, check_other_shapes
from dmatorch.receivers.calibration._frames import (
    check_frames,
    even_out,
    measure_frames,
    on_cpu,
    thin_repeats,
    valid_frames,
)
from dmatorch.receivers.calibration._pool import Pool
from dmatorch.receivers.calibration._ramps import apply_convention
from dmatorch.receivers.calibration._result import Calibration, check_calibration

_BLOCK = 1024
_MAX_ELEMENTS = 4096


def calibrate_waveguide(
    effective_channels: torch.Tensor, *, shape: tuple[int, int]
) -> torch.Tensor:
    """The waveguide response m `(N,)` from estimates `(frames, K, N)` of G = H diag(m).

    Nothing is known of H but that its paths are far-field and change from frame to frame. The
    estimates must be made without a prior, which would only give back the m it was trained on,
    and in noise by `closed_form`: `als` shrinks the weak elements.
    Frames may differ in power at will; those that are all zero or not finite are skipped.

    A complex scale and a phase ramp along each axis of `shape` = (D, L) stay unknown. By
    convention, the products m[next] · conj(m[n]) of neighbours have a real, positive sum along
    each axis, the first live element is real and positive, and the live elements' mean power is
    1. Dead elements are 0. The result has the input's dtype and device, and no gradient.

    Raises ValueError where the frames do not determine m. `WaveguideCalibrator` gives the
    expected error too, and the result from which the ramps can be removed.

    >>> from dmatorch.system import channels, random_waveguide
    >>> from dmatorch.receivers.calibration import waveguide_nmse
    >>> generator = torch.Generator().manual_seed(0)
    >>> H = channels.ClusteredChannels((4, 4)).sample(300, generator=generator)
    >>> m = random_waveguide(16, generator=generator)
    >>> bool(waveguide_nmse(calibrate_waveguide(H * m, shape=(4, 4)), m, shape=(4, 4)) < 1e-3)
    True
    """
    calibration = WaveguideCalibrator(shape).update(effective_channels).result()
    return check_calibration(calibration).waveguide


class WaveguideCalibrator:
    """`calibrate_waveguide` for frames that come in pieces, with diagnostics.

    It calibrates on blocks of 1,024 frames and keeps only their weighted mean, so it never holds
    more than two blocks. Where those repeat their channels, it drops repeats and waits for new
    ones. How the frames are cut into pieces does not change the result.

    >>> H = torch.randn(200, 8, 16, dtype=torch.complex64, generator=torch.Generator())
    >>> calibration = WaveguideCalibrator((4, 4)).update(H[:50]).update(H[50:]).result()
    >>> calibration.problem[:47]
    '200 frames show no correlation between elements'
    """

    @on_cpu
    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = check_shape(shape)
        if math.prod(self._shape) > _MAX_ELEMENTS:
            raise ValueError(
                f"shape is too large: the limit for a calibration is {_MAX_ELEMENTS:,} elements, "
                f"got {self._shape}"
            )
        self._pool = Pool.empty(math.prod(self._shape))
        self._like = torch.empty(0, 0, dtype=torch.complex64)
        self._waiting: list[torch.Tensor] = []
        self._num_waiting = self._num_pooled = self._num_given = self._num_invalid = 0

    @on_cpu
    def update(self, effective_channels: torch.Tensor) -> Self:
        """Take more estimates `(..., K, N)`; every leading axis counts frames."""
        G = check_frames(effective_channels, self._shape)
        if self._waiting and G.shape[-2] != self._like.shape[1]:
            raise ValueError(
                f"effective_channels must have K = {self._like.shape[1]} subcarriers like "
                f"the earlier frames, got shape {tuple(G.shape)}"
            )
        self._like = G.new_empty(0, G.shape[-2]).detach()
        for piece in G.reshape(-1, *G.shape[-2:]).split(_BLOCK):
            frames, num_invalid = valid_frames(piece, self._shape)
            self._num_given += len(piece)
            self._num_invalid += num_invalid
            if len(frames):
                self._waiting.append(frames)
                self._num_waiting += len(frames)
            # A whole block stays behind, so that the last one is never a small one.
            if self._num_waiting >= 2 * _BLOCK:
                self._pool_oldest()
        return self

    @on_cpu
    def result(self) -> Calibration:
        """The calibration from all frames so far. More may follow."""
        block, used = self._conclude()
        m, dead = block.waveguide, block.waveguide == 0
        if block.problem is None:
            m = apply_convention(m, self._shape)
        else:
            m, used = m / m[~dead].abs().square().mean().sqrt(), self._num_given - self._num_invalid
        return Calibration(
            waveguide=(m if block.problem is None else m * math.nan).to(self._like),
            magnitude=m.to(self._like).abs(),
            dead=tuple(dead.nonzero().flatten().tolist()),
            expected_nmse=(
                math.inf if block.problem else expected_nmse(m, block.covariance, block.misfit)
            ),
            problem=block.problem,
            element_snr=None if block.snr is None else block.snr.to(self._like.real),
            ramp="convention",
            shape=self._shape,
            num_frames=used,
            num_skipped=self._num_given - used,
            _covariance=block.covariance + torch.diag(~dead * block.misfit / 2),
        )

    def _pool_oldest(self) -> None:
        frames, rest = torch.cat(self._waiting).tensor_split([2 * _BLOCK])
        # Blocks count as independent, so none is closed on channels that the next one repeats.
        kept = thin_repeats(frames, repeat_groups(frames), _BLOCK)
        if kept is None:
            block = calibrate_block(G := even_out(frames[:_BLOCK], MIN_FRAMES), self._shape)
            if block.problem is None:
                self._pool = self._pool.add(block, self._shape)
                self._num_pooled += len(G)
            else:  # Its few channels may be enough together with those that follow.
                kept = thin_repeats(frames, measure_frames(frames)[1], _BLOCK)
        self._waiting = [torch.cat([frames[_BLOCK:] if kept is None else kept, rest])]
        self._num_waiting -= _BLOCK

    def _conclude(self) -> tuple[Block, int]:
        if not self._waiting:
            problem = f"none of the {self._num_given} frames is valid (finite and not all zero)"
            return Block(self._pool.total * math.nan, self._pool.covariance, 0.0, problem), 0
        G, shape = even_out(torch.cat(self._waiting), MIN_FRAMES), self._shape
        last = calibrate_block(G, shape)
        if last.problem is None:
            block = self._pool.add(last, shape).conclude()
            used = self._num_pooled + len(G)
        else:
            block, used = self._pool.conclude() if self._num_pooled else last, self._num_pooled
        # Each of these faults can fail the later tests too, which would name a wrong cause.
        fault = check_other_shapes(G, shape) or check_halves(G, shape) or block.problem
        return block._replace(problem=fault, snr=last.snr), used
