"""What a prior is told, and what it answers."""

from dataclasses import dataclass, field
from typing import Any

import torch

from dmatorch.system import Sensing


@dataclass(frozen=True, eq=False)
class Posterior:
    """What a channel step knows of G. A prior may return one in place of a bare G.

    Attributes:
        mean: G `(B, K, N)`.
        variance: `(B,)`, the expected |error|² of an entry of `mean`, averaged over the frame.
        state: anything; it comes back as `PriorContext.state` in the next iteration.
    """

    mean: torch.Tensor
    variance: torch.Tensor | None = None
    state: Any = None


@dataclass(frozen=True, kw_only=True, eq=False)
class PriorContext:
    """The one argument of a prior, which returns its estimate of G `(B, K, N)`.

    The receiver has removed the symbols, so what is left is the linear model

        observation = sensing.apply(G) + white noise of variance `noise_variance`

    Batch axes are flattened into B, bad frames are replaced, and each frame is scaled so that its
    first observation has unit mean power; the receiver undoes all three. A prior must treat each
    frame on its own. Later versions may add attributes.

    A prior whose attribute `per_subcarrier` is true takes weights that differ by subcarrier. Any
    other then gets each subcarrier as a frame of its own, with K = 1.

    Attributes:
        observation: `(B, K, M)`, complex.
        training_matrix: `(M, N)` or `(B, M, N)`, complex, with chains spelt out as rows and the
            noise whitened. If `per_subcarrier`, it is `(K, M, N)` or `(B, K, M, N)`.
        noise_variance: `(B,)`, real and above 0.
        previous: the prior's answer `(B, K, N)` in the last iteration; None in the first.
        iteration: counted from 0.
        per_subcarrier: whether `training_matrix` has an axis of subcarriers.
        state: that of the prior's last `Posterior`; None in the first iteration.
    """

    observation: torch.Tensor
    training_matrix: torch.Tensor
    noise_variance: torch.Tensor
    previous: torch.Tensor | None
    iteration: int
    per_subcarrier: bool = False
    state: Any = None
    # A built-in prior returns a bare G, as hooks and wrappers expect, and leaves the rest here.
    _replies: list[Posterior] = field(default_factory=list, repr=False)

    @property
    def sensing(self) -> Sensing:
        """`training_matrix` with its `apply`, `adjoint` and `gram`."""
        return Sensing(self.training_matrix, per_subcarrier=self.per_subcarrier)
