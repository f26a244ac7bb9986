"""The far-field response of a planar array of waveguides."""

import torch

from dmatorch._core.checks import check_spacing
from dmatorch._core.linalg import phase_ramp
from dmatorch.system._waveguide import check_array


def steering_vector(
    shape: tuple[int, int],
    azimuth: torch.Tensor | float,
    elevation: torch.Tensor | float,
    *,
    spacing: float | tuple[float, float] = 0.5,
) -> torch.Tensor:
    """Response `(..., N)` of D horizontal waveguides of L elements to one plane wave.

        a[d·L + l] = exp(2πj · (l · Δl · sin(azimuth) · cos(elevation) − d · Δd · sin(elevation)))

    Waveguide 0 is at the top. Angles are in radians from broadside and broadcast; azimuth grows
    towards the last element of a waveguide, and elevation upwards. `spacing` is in wavelengths:
    one number, or the pair (Δd between waveguides, Δl along one). The result is complex128 if
    an angle is a float64 tensor, and otherwise complex64.

    >>> steering_vector((2, 3), torch.pi / 6, 0.0).angle().rad2deg().round().remainder(360)
    tensor([  0.,  90., 180.,   0.,  90., 180.])
    """
    num_waveguides, length = check_array(shape)
    between, along = check_spacing(spacing)
    azimuth, elevation = _as_angles(azimuth, elevation)
    rows = phase_ramp(-between * elevation.sin(), num_waveguides)
    columns = phase_ramp(along * azimuth.sin() * elevation.cos(), length)
    return (rows.unsqueeze(-1) * columns.unsqueeze(-2)).flatten(-2)


def _as_angles(*angles: torch.Tensor | float) -> tuple[torch.Tensor, ...]:
    tensors = [angle for angle in angles if isinstance(angle, torch.Tensor)]
    if any(torch.as_tensor(angle).is_complex() for angle in angles):
        raise ValueError("azimuth and elevation must be real angles in radians, got complex ones")
    dtype = torch.float64 if any(t.dtype == torch.float64 for t in tensors) else torch.float32
    device = tensors[0].device if tensors else None
    converted = [torch.as_tensor(angle, dtype=dtype, device=device) for angle in angles]
    try:
        return torch.broadcast_tensors(*converted)
    except RuntimeError as error:
        shapes = " and ".join(str(tuple(angle.shape)) for angle in converted)
        raise ValueError(f"azimuth and elevation must broadcast, got shapes {shapes}") from error
