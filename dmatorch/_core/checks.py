"""Argument checks that the whole package shares. Numbers come back as plain Python ones."""

import math
from collections.abc import Sequence
from numbers import Integral, Real

import torch
from torch.autograd import forward_ad

COMPLEX_DTYPES = (torch.complex64, torch.complex128)


def is_eager(*tensors: torch.Tensor) -> bool:
    """Whether Python may branch on these values: not under `torch.func`, export or compile."""
    if torch.compiler.is_compiling():
        return False
    for tensor in tensors:
        if torch.func.debug_unwrap(tensor) is not tensor or tensor.is_meta:
            return False
    return True


def has_derivative(tensor: torch.Tensor) -> bool:
    """Whether reverse or forward differentiation follows what is computed from `tensor`."""
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    return forward_ad.unpack_dual(tensor).tangent is not None


def within(values: torch.Tensor | float, low: float, high: float) -> bool:
    """Whether all magnitudes lie strictly between the two, which NaN does not. Only when eager."""
    if isinstance(values, float):
        return low < abs(values) < high
    if values.numel() <= 1:
        return not values.numel() or low < abs(values.item()) < high
    least, most = values.detach().abs().aminmax()
    return low < least.item() and most.item() < high


def check_complex(name: str, value: object, axes: str) -> torch.Tensor:
    """A complex64 or complex128 tensor that ends in the non-empty axes named by `axes`."""
    if not isinstance(value, torch.Tensor):
        raise TypeError(
            f"{name} must be a complex torch.Tensor (..., {', '.join(axes)}), got "
            f"{type(value).__name__}; torch.as_tensor converts one"
        )
    if value.dtype not in COMPLEX_DTYPES:
        raise TypeError(f"{name} must be complex64 or complex128, got {value.dtype}")
    if len(shape := value.shape) < len(axes) or 0 in shape[len(shape) - len(axes) :]:
        raise ValueError(
            f"{name} must have shape (..., {', '.join(axes)}) with no named axis empty, got "
            f"{tuple(shape)}"
        )
    return value


def check_complex_dtype(dtype: torch.dtype) -> torch.dtype:
    """complex64 or complex128."""
    if dtype not in COMPLEX_DTYPES:
        raise TypeError(f"dtype must be torch.complex64 or torch.complex128, got {dtype}")
    return dtype


def broadcast_batches(**batch_shapes: Sequence[int]) -> torch.Size:
    """The common shape of the named arguments' batch axes."""
    shapes = [torch.Size(shape) for shape in batch_shapes.values() if len(shape)]
    if all(shape == shapes[0] for shape in shapes[1:]):
        return shapes[0] if shapes else torch.Size()
    try:
        return torch.broadcast_shapes(*shapes)
    except RuntimeError as error:
        listing = ", ".join(f"{name} {tuple(shape)}" for name, shape in batch_shapes.items())
        raise ValueError(f"the batch axes must broadcast, got {listing}") from error


def check_variance(value: object, like: torch.Tensor) -> torch.Tensor:
    """A noise variance, one for all frames or one each, as a real tensor on `like`'s device."""
    if isinstance(value, float) and 0 <= value < math.inf:
        dtype = like.dtype.to_real()
        return like.new_full((), min(value, torch.finfo(dtype).max), dtype=dtype)
    if not isinstance(value, Real | torch.Tensor) or torch.as_tensor(value).is_complex():
        kind = value.dtype if isinstance(value, torch.Tensor) else type(value).__name__
        raise TypeError(f"noise_variance must be a real number or a real tensor, got {kind}")
    variance = torch.as_tensor(value, dtype=like.real.dtype, device=like.device)
    if is_eager(variance):
        # One frame's NaN spoils that frame alone, which the caller flags.
        wrong = variance.detach()[(variance < 0) | (~variance.isfinite() & (variance.ndim == 0))]
        if wrong.numel():
            raise ValueError(f"noise_variance must be finite and at least 0, got {wrong[0].item()}")
    return variance


def check_count(name: str, value: object, *, minimum: int = 1) -> int:
    """A whole number of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, (int, Integral)) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, got {value!r}")
    return int(value)


def check_positive(name: str, value: object) -> float:
    """A finite number above 0."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, got {value!r}")
    return float(value)


def check_non_negative(name: str, value: object) -> float:
    """A finite number of at least 0."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    return float(value)


def check_shape(shape: object) -> tuple[int, int]:
    """An array's `(D, L)`."""
    if not isinstance(shape, Sequence) or len(shape) != 2:
        raise ValueError(f"shape must be (waveguides, elements per waveguide), got {shape!r}")
    return check_count("shape[0]", shape[0]), check_count("shape[1]", shape[1])


def check_spacing(spacing: object) -> tuple[float, float]:
    """One spacing for both axes, or the pair (between waveguides, along a waveguide)."""
    pair = spacing if isinstance(spacing, tuple | list) else (spacing, spacing)
    if len(pair) != 2:
        raise ValueError(
            "spacing must be a number or the pair (between waveguides, along a waveguide), "
            f"got {spacing!r}"
        )
    return check_positive("spacing", pair[0]), check_positive("spacing", pair[1])


def check_device(name: str | torch.device) -> torch.device:
    """A device, such as "cpu" or "cuda:0", on which this machine can hold complex numbers."""
    try:
        torch.ones(1, dtype=torch.complex64, device=name).abs().item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise ValueError(f"device {str(name)!r} cannot be used here: {cause}") from error
    return torch.device(name)
