"""The signal model, its two SNR conventions, and the one place where frames are simulated."""

import functools
import math
from typing import Literal, NamedTuple, TypeVar

import torch

from dmatorch._core.checks import (
    broadcast_batches,
    check_complex,
    check_count,
    check_non_negative,
    check_variance,
    is_eager,
)
from dmatorch._core.limits import check_size
from dmatorch._core.linalg import nonzero, phase_ramp
from dmatorch._core.random import device_of
from dmatorch.system._sensing import Sensing, as_sensing

Level = TypeVar("Level", float, torch.Tensor)
Weights = TypeVar("Weights", torch.Tensor, Sensing)


class Frames(NamedTuple):
    """`transmit`'s first three arguments: H `(B, K, N)`, m `(B, N)` and s `(B, T)`."""

    channel: torch.Tensor
    waveguide: torch.Tensor
    symbols: torch.Tensor

    @property
    def effective_channel(self) -> torch.Tensor:
        """G = H diag(m)."""
        return self.channel * self.waveguide.unsqueeze(-2)


class GridFrames(NamedTuple):
    """Frames on a grid: H `(B, U, K, N)`, m `(B, N)`, s `(B, U, K, T)` and ν `(B, U)`.

    H holds each user's power, and is 0 on subcarriers that carry nothing.
    """

    channel: torch.Tensor
    waveguide: torch.Tensor
    symbols: torch.Tensor
    frequency_offset: torch.Tensor

    @property
    def effective_channel(self) -> torch.Tensor:
        """G = H diag(m)."""
        return self.channel * self.waveguide[..., None, None, :]


class Received(NamedTuple):
    """Frames `y (B, K, T, M)`, and the `noise_variance (B,)` that a receiver may be told."""

    y: torch.Tensor
    noise_variance: torch.Tensor


def transmit(
    channel: torch.Tensor,
    waveguide: torch.Tensor,
    symbols: torch.Tensor,
    training_matrix: torch.Tensor | Sensing,
    *,
    noise_variance: float | torch.Tensor = 0.0,
    generator: torch.Generator | None = None,
    per_user: bool = False,
    frequency_offset: float | torch.Tensor | None = None,
) -> torch.Tensor:
    """Received frames `y (..., K, T, M)`, differentiable in every tensor.

        y[k,t,p] = s[t] · Σ_n H[k,n] m[n] F[p,n] + CN(0, noise_variance)

    `channel` is H `(..., K, N)`, `waveguide` is m `(..., N)`, `symbols` is s `(..., T)` and
    `training_matrix` is F `(..., P, N)`, with M = P, or a `Sensing`. Batch axes broadcast, and
    `noise_variance` may have them too. The result has the widest of the inputs' dtypes. A frame
    whose H, m or s is not finite comes out as NaN and leaves the gradients of the others unharmed.

    With `per_user`, H is `(..., U, K, N)` and s is `(..., U, K, T)`, and the users add up. A
    `frequency_offset` ν, `(...)` or per user `(..., U)`, turns symbol t by ν·t turns.

    >>> ones = torch.ones(8, 16, dtype=torch.complex64)
    >>> transmit(ones, ones[0], ones[0, :10], ones[:4]).shape
    torch.Size([8, 10, 4])
    """
    sensing = as_sensing(training_matrix)
    inputs = (
        check_complex("channel", channel, "UKN" if per_user else "KN"),
        check_complex("waveguide", waveguide, "N"),
        check_complex("symbols", symbols, "UKT" if per_user else "T"),
        sensing.weights,
    )
    dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in inputs))
    H, m, s, F = (tensor.to(dtype) for tensor in inputs)
    if not H.shape[-1] == m.shape[-1] == F.shape[-1]:
        raise ValueError(
            "channel (..., K, N), waveguide (..., N) and training_matrix (..., P, N) must agree "
            f"on N, got {tuple(H.shape)}, {tuple(m.shape)} and {tuple(F.shape)}"
        )
    if not per_user:
        H, s = H.unsqueeze(-3), s[..., None, None, :]
    elif H.shape[-3:-1] != s.shape[-3:-1]:
        raise ValueError(
            "channel (..., U, K, N) and symbols (..., U, K, T) must agree on U and K, "
            f"got {tuple(H.shape)} and {tuple(s.shape)}"
        )
    if frequency_offset is not None:
        s = _turned(s, frequency_offset, per_user)
    variance = check_variance(noise_variance, H)
    batch = broadcast_batches(
        channel=H.shape[:-3],
        waveguide=m.shape[:-1],
        symbols=s.shape[:-3],
        training_matrix=sensing.batch_shape,
        noise_variance=variance.shape,
    )
    if is_eager(H):  # A traced batch may have no fixed size.
        sizes = {"subcarriers": H.shape[-2], "symbols": s.shape[-1], "samples": sensing.num_samples}
        check_size("the frames", frames=batch.numel(), **sizes)
    finite = H.sum((-3, -2, -1)).isfinite() & m.sum(-1).isfinite() & s.sum((-3, -2, -1)).isfinite()
    all_finite = is_eager(finite) and bool(finite.all())
    if not all_finite:
        H, m, s = (torch.where(tensor.isfinite(), tensor, 0) for tensor in (H, m, s))
    sensing = sensing.with_weights(F)
    users = zip((H * m[..., None, None, :]).unbind(-3), s.unbind(-3), strict=True)
    y = functools.reduce(
        torch.add, (sensing.apply(G).unsqueeze(-2) * sent.unsqueeze(-1) for G, sent in users)
    )
    if not all_finite:
        y = torch.where(finite[..., None, None, None], y, torch.nan)
    if not isinstance(noise_variance, torch.Tensor) and noise_variance == 0:
        return y
    return _add_noise(y.expand(*batch, *y.shape[-3:]), variance, sensing, generator, y.dtype)


def simulate(
    frames: Frames | GridFrames | tuple[torch.Tensor, ...],
    training_matrix: torch.Tensor | Sensing,
    snr_db: float | torch.Tensor,
    *,
    generator: torch.Generator | None = None,
    snr_convention: Literal["nominal", "received"] = "nominal",
    phase_error: float = 0.0,
    error_generator: torch.Generator | None = None,
) -> Received:
    """Send a `Scenario`'s `frames` at `snr_db`, one value or one each, differentiably.

    Nominal SNR is that of a user at full power on one chain.
    The noise is drawn in complex64 from `generator`, so receivers of either precision see the
    same. Phase errors are new in each frame, and come from `error_generator` if there is one.
    """
    if snr_convention not in ("nominal", "received"):
        raise ValueError(f"snr_convention must be 'nominal' or 'received', got {snr_convention!r}")
    if not isinstance(frames, tuple) or len(frames) not in (3, 4):
        raise TypeError(
            "frames must be one batch of Frames (H, m, s) or GridFrames (H, m, s, ν), as "
            f"Scenario.draw returns; got a {type(frames).__name__}"
        )
    sensing = sent = as_sensing(training_matrix)
    H, m, s = frames[:3]
    offset = frames[3] if len(frames) == 4 else None
    axes = "BKN" if offset is None else "BUKN"
    if check_complex("the frames' channel", H, axes).ndim != len(axes):
        raise ValueError(
            "Frames have channels (B, K, N), and GridFrames (B, U, K, N) and frequency offsets; "
            f"got {len(frames)} tensors with channels {tuple(H.shape)}"
        )
    if phase_error:
        frame_axes = sensing.weights.shape[len(sensing.batch_shape) :]
        each = sensing.with_weights(sensing.weights.expand(len(H), *frame_axes))
        sent = add_phase_errors(each, phase_error, generator=error_generator or generator)
    clean = transmit(H, m, s, sent, per_user=offset is not None, frequency_offset=offset)
    level = torch.as_tensor(snr_db, dtype=clean.real.dtype, device=clean.device)
    if is_eager(level) and not (level > -math.inf).all():
        raise ValueError(f"snr_db must be a number of decibels, got {snr_db!r}")
    if snr_convention == "received":
        variance = received_noise_variance(level, clean)
    else:
        variance = nominal_noise_variance(level, sensing.num_elements // sensing.num_chains)
    variance = variance.expand(len(H))
    return Received(_add_noise(clean, variance, sent, generator, torch.complex64), variance)


def nominal_noise_variance(snr_db: Level, num_elements: int) -> Level:
    """N / (2 · 10^(SNR/10)): the noise under which a random F receives `snr_db` on average.

    It does not depend on F, so a design that radiates less pays for it. With C chains, give the
    N/C elements of one.

    >>> nominal_noise_variance(10, 16)
    0.8
    """
    return check_count("num_elements", num_elements) / (2 * 10 ** (snr_db / 10))


def received_noise_variance(snr_db: float | torch.Tensor, clean: torch.Tensor) -> torch.Tensor:
    """The noise `(...)` that lies `snr_db` below each noiseless frame of `clean (..., K, T, P)`.

    This is the paper's convention. Never train under it: the noise shrinks with the signal, so
    an optimiser turns the antenna down at no cost.
    """
    power = check_complex("clean", clean, "KTP").abs().square().mean((-3, -2, -1))
    return power / 10 ** (snr_db / 10)


def add_phase_errors(
    training_matrix: Weights, std: float, *, generator: torch.Generator | None = None
) -> Weights:
    """Turn each weight of F about the Lorentzian circle's centre by its own N(0, std²) angle.

    `std` is in radians. Transmit with the result and give the receiver the original. Expand F
    to `(frames, P, N)` first for new errors in each frame. Measured weights have a gain and a
    phase reference of their own, so theirs is the circle through 0 that fits F best. A weight
    turns by the same angle on all subcarriers.
    """
    sensing: Sensing = as_sensing(training_matrix)
    F: torch.Tensor = sensing.weights
    size = (*sensing.batch_shape, *[1] * sensing.per_subcarrier, *F.shape[-2:])
    draws = _standard_normal(size, F.real.dtype, F.device, generator)
    errors = check_non_negative("std", std) * draws
    centre = _circle_centre(F.detach())
    turned = centre + (F - centre) * torch.complex(errors.cos(), errors.sin())
    return sensing.with_weights(turned) if isinstance(training_matrix, Sensing) else turned


def _add_noise(
    clean: torch.Tensor,
    variance: torch.Tensor,
    sensing: Sensing,
    generator: torch.Generator | None,
    dtype: torch.dtype,
) -> torch.Tensor:
    """Frames `(..., K, T, M)` plus the noise of the chains and the elements, drawn in `dtype`."""
    deviation = variance.sqrt()[..., None, None, None]
    if (profile := sensing.noise_profile) is not None:
        deviation = deviation * (nonzero(profile).sqrt() * (profile > 0)).unsqueeze(-2)
    return clean + deviation * _standard_normal(clean.shape, dtype, clean.device, generator)


def _turned(s: torch.Tensor, offset: float | torch.Tensor, per_user: bool) -> torch.Tensor:
    """Symbols `(..., U, ·, T)` under a frequency offset."""
    if torch.as_tensor(offset).is_complex():
        raise TypeError("frequency_offset must be real, in turns a symbol")
    turns = torch.as_tensor(offset, dtype=s.dtype.to_real(), device=s.device)
    turns = turns if per_user else turns.unsqueeze(-1)
    if turns.ndim and turns.shape[-1] not in (1, s.shape[-3]):
        raise ValueError(
            f"frequency_offset must have shape (..., {s.shape[-3]}), got {tuple(turns.shape)}"
        )
    broadcast_batches(symbols=s.shape[:-3], frequency_offset=turns.shape[:-1])
    return s * phase_ramp(turns, s.shape[-1]).unsqueeze(-2)


def _circle_centre(F: torch.Tensor) -> torch.Tensor:
    """The least-squares c `(..., 1, 1)` in |f|² = 2 Re(f · conj(c)); j/2 for Lorentzian weights."""
    points = torch.view_as_real(F.resolve_conj()).flatten(-3, -2)
    moments = points.mT @ points.square().sum(-1, keepdim=True) / 2
    # Weights on a line through 0 would otherwise put the centre at infinity.
    fitted = torch.linalg.pinv(points.mT @ points, rtol=1e-3, hermitian=True) @ moments
    lorentzian = (((F - 0.5j).abs() - 0.5).abs() < 1e-4).all(-1, keepdim=True).all(-2, keepdim=True)
    return torch.where(lorentzian, 0.5j, torch.complex(fitted[..., :1, :], fitted[..., 1:, :]))


def _standard_normal(
    size: tuple[int, ...], dtype: torch.dtype, device: torch.device, source: torch.Generator | None
) -> torch.Tensor:
    drawn = torch.randn(size, dtype=dtype, device=device_of(source) or device, generator=source)
    return drawn.to(device)
