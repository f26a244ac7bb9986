"""Checks of what describes an array. A tensor that requires a gradient is kept as it is."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from dmatorch._core.checks import broadcast_batches, check_positive, check_spacing, is_eager
from dmatorch._core.limits import check_limit

Values = torch.Tensor | np.ndarray | Sequence[Any]

_LEAST_SPACING = 0.02  # Wavelengths. Half a wavelength at 28 GHz is 0.005 m.
_ROUNDING = 2e-3  # Of a waveguide's norm: what three decimals in a text file lose.
_MAX_COUPLED = 4096  # Elements; each state and subcarrier is a dense system of that size.
_MAX_QUALITY = 1e9
_FARTHEST_BAND = 0.25  # Of the carrier.


def checked(
    name: str, values: Values | float, *shapes: tuple[int | str, ...], real: bool = False
) -> torch.Tensor:
    """Finite numbers in one of `shapes`, where a letter stands for any length."""
    tensor = _as_tensor(name, values)
    if real and tensor.is_complex():
        raise TypeError(f"{name} must be real, got {tensor.dtype}")
    if tensor.numel() == 0 or not any(_fits(tensor, shape) for shape in shapes):
        wanted = " or ".join(str(shape).replace("'", "") for shape in shapes)
        raise ValueError(f"{name} must have shape {wanted}, got {tuple(tensor.shape)}")
    if is_eager(tensor) and not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite, and holds NaN or infinity")
    if tensor.requires_grad:
        return tensor
    if real or not tensor.is_complex():
        return tensor.to(torch.float64 if real else torch.complex128, copy=True)
    return tensor.resolve_conj().clone()


def waveguide(m: Values, num_elements: int) -> torch.Tensor:
    """m `(N,)`, which feeds at least one element."""
    m = checked("waveguide", m, (num_elements,))
    if _fixed(m) and not m.any():
        raise ValueError("waveguide must not be all zero")
    return m


def frequencies(name: str, values: Values, carrier: float) -> torch.Tensor:
    """Radio frequencies `(K,)` near the carrier, as float64 on the CPU."""
    hertz = checked(name, values, ("K",), real=True).detach().to("cpu", torch.float64)
    check_limit(f"the number of {name}", len(hertz), "subcarriers")
    low, high = hertz.min().item(), hertz.max().item()
    if low <= 0 or low > (1 + _FARTHEST_BAND) * carrier or high < (1 - _FARTHEST_BAND) * carrier:
        raise ValueError(
            f"{name} must be radio frequencies in hertz, not offsets, and come within "
            f"{_FARTHEST_BAND:.0%} of carrier_frequency = {carrier:g}; got {low:g} to {high:g}"
        )
    return hertz


def measurement(
    measured: Values | None, points: Values | None, carrier: float, band: torch.Tensor | None
) -> tuple[torch.Tensor, torch.Tensor]:
    """Weights `(n, S)` and their rising frequencies `(n,)`, which cover the carrier and band."""
    if measured is None or points is None:
        raise ValueError("measured and measured_frequencies go together, and one is missing")
    hertz = frequencies("measured_frequencies", points, carrier)
    if (hertz.diff() <= 0).any():
        raise ValueError("measured_frequencies must rise, and none may be repeated")
    used = [carrier, *([] if band is None else band.tolist())]
    if min(used) < hertz[0] * (1 - 1e-7) or max(used) > hertz[-1] * (1 + 1e-7):
        raise ValueError(
            f"the elements were measured from {hertz[0]:.7g} to {hertz[-1]:.7g} Hz, which does "
            f"not cover the carrier and subcarriers, {min(used):.7g} to {max(used):.7g} Hz"
        )
    return checked("measured", measured, (len(hertz), "S")), hertz


def quality(quality_factor: Values | float, num_elements: int) -> float | torch.Tensor:
    """One Q, or one for each element."""
    if not isinstance(quality_factor, torch.Tensor | np.ndarray | list | tuple):
        quality_factor = check_positive("quality_factor", quality_factor)
    Q = checked("quality_factor", quality_factor, (), (num_elements,), real=True)
    if _fixed(Q) and not 0 < Q.min() <= Q.max() <= _MAX_QUALITY:
        raise ValueError(
            f"quality_factor must be above 0, and is too large beyond {_MAX_QUALITY:g}; got "
            f"{Q.min():g} to {Q.max():g}"
        )
    return quality_factor if isinstance(quality_factor, float) else Q


def coupling(values: Values, N: int, band: torch.Tensor | None) -> torch.Tensor:
    """The real pair (κ, η), or W `(N, N)` or `(K, N, N)`."""
    if N > _MAX_COUPLED:
        raise ValueError(f"a coupled array is too large: the limit is {_MAX_COUPLED:,}, got {N:,}")
    W = _as_tensor("coupling", values)
    if W.shape != (2,):
        by_subcarrier = [] if band is None else [(len(band), N, N)]
        return checked("coupling, unless it is (kappa, eta),", W, (N, N), *by_subcarrier)
    shares = checked("coupling (kappa, eta)", W, (2,), real=True)
    if _fixed(shares) and (shares.min() < 0 or shares.sum() > 1 + 1e-6):
        raise ValueError(
            "kappa and eta are the shares of an element's loss that are guided and radiated, so "
            f"they must be at least 0 and sum to at most 1, got {shares[0]:g} and {shares[1]:g}"
        )
    return shares


def check_same(name: str, own: Any, other: Any) -> None:
    """Refuse two values of one part of the geometry that differ by more than rounding."""
    if name == "waveguide":  # A common factor belongs to the channel as much as to m.
        a, b = (m.detach().to("cpu", torch.complex128) for m in (own, other))
        share = (b - a * torch.vdot(a, b) / torch.vdot(a, a)).norm() / b.norm()
        same, how = share <= _ROUNDING, f"the two differ by {share:.1%} beyond a common factor"
    elif name == "frequencies":
        same = own.shape == other.shape and torch.allclose(own, other, rtol=2e-7, atol=0)
        bands = (f"{len(f)} from {f[0]:.9g} to {f[-1]:.9g} Hz" for f in (other, own))
        how = "got {}, and it has {}".format(*bands)
    else:
        same = np.allclose(own, other, rtol=1e-4 if name == "spacing" else 2e-7, atol=0)
        how = f"got {other}, and it has {own}"
    if not same:
        raise ValueError(f"{name} contradicts the DMA: {how}; state it only once")


def spacing(value: object) -> tuple[float, float]:
    """The spacing (between waveguides, along one), which cannot be one in metres."""
    pair = check_spacing(value)
    if min(pair) < _LEAST_SPACING:
        raise ValueError(
            f"spacing is in wavelengths and must be at least {_LEAST_SPACING}, got {value!r}; "
            "divide a spacing in metres by the wavelength"
        )
    return pair


def coordinates(**named: torch.Tensor | float) -> list[torch.Tensor]:
    """Angles and distances as real tensors of one shape, dtype and device."""
    tensors = [value for value in named.values() if isinstance(value, torch.Tensor)]
    if any(torch.as_tensor(value).is_complex() for value in named.values()):
        raise ValueError(f"a wave has real angles and distances; one of {list(named)} is complex")
    dtype = torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32
    device = tensors[0].device if tensors else None
    real = {name: torch.as_tensor(x, dtype=dtype, device=device) for name, x in named.items()}
    shape = broadcast_batches(**{name: x.shape for name, x in real.items()})
    return [x.expand(shape) for x in real.values()]


def _as_tensor(name: str, values: Values | float) -> torch.Tensor:
    if isinstance(values, torch.Tensor):
        return values
    try:
        if isinstance(values, list | tuple) and any(map(torch.is_tensor, values)):
            return torch.stack([_as_tensor(name, value) for value in values])
        array = np.asarray(values)
        if array.dtype.kind in "iufc":
            dtype = np.complex128 if array.dtype.kind == "c" else np.float64
            return torch.from_numpy(np.array(array, dtype=dtype, order="C"))
    except (ValueError, RuntimeError) as error:
        raise ValueError(f"{name} must have rows of one length") from error
    raise TypeError(f"{name} must hold numbers, got {values!r:.60}")


def _fits(tensor: torch.Tensor, shape: tuple[int | str, ...]) -> bool:
    return tensor.ndim == len(shape) and all(
        isinstance(wanted, str) or wanted == size
        for wanted, size in zip(shape, tensor.shape, strict=True)
    )


def _fixed(tensor: torch.Tensor) -> bool:
    """Whether to check its range: an optimiser may try values beyond it."""
    return is_eager(tensor) and not tensor.requires_grad
