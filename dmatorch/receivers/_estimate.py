"""What every receiver returns."""

import warnings
from dataclasses import dataclass
from typing import Any

import torch

from dmatorch._core.checks import broadcast_batches, check_complex, is_eager


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimate:
    """A receiver's result for each frame. It is a pytree, so `vmap` and `torch.export` take it.

    Attributes:
        effective_channel: G = H diag(m), `(..., K, N)`.
        symbols: s `(..., T)` before any decision; the pilots stand in their places.
        residual: ‖y − ŷ‖ / ‖y‖ `(...)` for the model that the receiver fitted. In ALS without
            decisions that is the trilinear fit with X free; elsewhere it is the fit of G and s.
        iterations: the number of iterations run `(...)`; 0 for the closed form.
        valid: `(...)`, false where there was nothing to estimate from: a frame that is all zero
            or not finite, pilots that contradict it or a rank-deficient F. G and s are 0 there.
        predicted_nmse: `(...)`, the ‖Ĝ − G‖² / ‖G‖² that the receiver itself expects, as a ratio.
            It is None for ALS without decisions, and for a prior that gives no variance.
        belief: what a prior with memory expects of the next frame; hand it to the next call.
        paths: the propagation paths that a `PathPrior` found.
    """

    effective_channel: torch.Tensor
    symbols: torch.Tensor
    residual: torch.Tensor
    iterations: torch.Tensor
    valid: torch.Tensor
    predicted_nmse: torch.Tensor | None = None
    belief: Any = None
    paths: Any = None

    def separate(
        self, *, waveguide: torch.Tensor | None = None, reference_row: torch.Tensor | None = None
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Split G into the channel H `(..., K, N)` and the waveguide response m `(..., N)`.

        A frame alone cannot do that, so give exactly one of `waveguide`, which is m, and
        `reference_row`, which is H on the first subcarrier. What they do not determine is NaN,
        with a warning that names the elements: H behind a dead element (m[n] = 0), and both
        where the reference row is 0.
        """
        G = self.effective_channel
        if (waveguide is None) == (reference_row is None):
            raise ValueError(
                "one frame does not separate H from m: give exactly one of waveguide= and "
                "reference_row="
            )
        if waveguide is not None:
            m = _per_element("waveguide", waveguide, G)
            known = m.isfinite()
        else:
            row = _per_element("reference_row", reference_row, G)
            known = row.isfinite() & (row != 0)
            m = G[..., 0, :] / torch.where(known, row, 1)
        live = known & (m != 0)
        if is_eager(live, self.valid):
            valid = self.valid.reshape(*self.valid.shape, *[1] * (G.ndim - 1 - self.valid.ndim))
            lost = (~live & valid).reshape(-1, G.shape[-1]).any(0)
            if lost.any():
                warnings.warn(
                    f"elements {lost.nonzero().flatten().tolist()} are dead or have no "
                    "reference, so their columns of H are NaN",
                    RuntimeWarning,
                    stacklevel=2,
                )
        H = G / torch.where(live, m, 1).unsqueeze(-2)
        return torch.where(live.unsqueeze(-2), H, torch.nan), torch.where(known, m, torch.nan)


def _per_element(name: str, value: object, G: torch.Tensor) -> torch.Tensor:
    vector = check_complex(name, value, "N")
    if vector.shape[-1] != G.shape[-1]:
        raise ValueError(f"{name} must have shape (..., {G.shape[-1]}), got {tuple(vector.shape)}")
    batch = broadcast_batches(estimate=G.shape[:-2], **{name: vector.shape[:-1]})
    return vector.to(G).expand(*batch, -1)


torch.export.register_dataclass(Estimate, serialized_type_name="dmatorch.Estimate")
