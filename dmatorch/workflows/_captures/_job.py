"""One receiver with all that it takes besides the frames, and what it makes of a chunk of them."""

import copy
import math
from dataclasses import dataclass, replace

import torch

from dmatorch.receivers import (
    DMAParafacReceiver,
    Estimate,
    OFDMReceiver,
    Receiver,
    als,
    closed_form,
)
from dmatorch.system import Constellation, ResourceGrid, Sensing
from dmatorch.workflows._captures._grid_check import beyond_users
from dmatorch.workflows._captures._model_check import Pilots
from dmatorch.workflows._captures._noise import (
    RankOne,
    best_noise,
    of_frames,
    received_snr_db,
    spread,
    whitened,
)

METHODS = ("closed-form", "rank-one", "als", "unrolled")
_NOISE_SUBCARRIERS = 64


@dataclass(frozen=True, kw_only=True)
class Job:
    """`method` is one of `METHODS`, "ofdm" on a grid, or "saved" for the caller's `layer`."""

    sensing: Sensing
    pilots: Pilots
    method: str
    layer: Receiver | None
    constellation: Constellation | None
    noise_variance: float | None

    @property
    def prior(self) -> str:
        """The prior's class, or "none"."""
        prior = None if self.layer is None else self.layer.prior
        return "none" if prior is None else type(prior).__name__

    def of_frames(self, frames: slice | torch.Tensor) -> "Job":
        """With the weights and the pilots of some frames."""
        each = isinstance(self.pilots, torch.Tensor) and self.pilots.ndim == 2
        pilots = self.pilots[frames] if each else self.pilots  # type: ignore[index]
        return replace(self, sensing=of_frames(self.sensing, frames), pilots=pilots)

    def receive(self, y: torch.Tensor) -> Estimate:
        """The estimate of frames `(B, K, T, M)`."""
        known = {"training_matrix": self.sensing, "noise_variance": self.noise_variance}
        if isinstance(self.pilots, ResourceGrid):
            assert self.layer is not None
            return self.layer(y, grid=self.pilots, **known)
        pilots = self.pilots.to(y)
        if pilots.ndim == 2:  # One frame's bad pilot makes that frame invalid, and stops no other.
            usable = (pilots.isfinite() & (pilots != 0)).all(1)
            y, pilots = y.where(usable[:, None, None, None], 0), pilots.where(usable[:, None], 1)
        if self.layer is not None:
            return self.layer(y, pilots, **known)
        if self.method == "als":
            return als(y, self.sensing, pilots)
        return closed_form(y, self.sensing, pilots, constellation=self.constellation)

    def decide(self, estimate: Estimate) -> torch.Tensor:
        """The nearest points, with the pilots in place; 0 in an invalid frame."""
        assert self.constellation is not None
        s = estimate.symbols
        if isinstance(self.pilots, ResourceGrid):
            is_pilot = self.pilots.mask.to(s.device)
        else:
            is_pilot = torch.arange(s.shape[-1], device=s.device) < self.pilots.shape[-1]
        valid = estimate.valid.reshape(-1, *[1] * (s.ndim - 1))
        return s.where(is_pilot, self.constellation.nearest(s)).where(valid, 0)

    def measure_noise(self, y: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """Valid frames' received SNR in dB and noise variance; NaN if their size cannot tell."""
        y, sensing, live = whitened(y, self.sensing)
        if not isinstance(grid := self.pilots, ResourceGrid):
            noise = best_noise(y, sensing, RankOne.of(y).left, self.noise_variance)
            return received_snr_db(y, noise.variance)
        y = y[:, grid.active[live]]
        values = torch.linalg.svdvals(y[:, spread(y.shape[1], _NOISE_SUBCARRIERS)])
        variance = beyond_users(values, y.shape[2], y.shape[3], grid.num_users).variance
        return received_snr_db(
            y, variance.where(~variance.isnan(), self.noise_variance or math.nan)
        )


def make_job(
    like: torch.Tensor,
    sensing: Sensing,
    pilots: Pilots,
    receiver: str | Receiver | None,
    constellation: Constellation | None,
    noise_variance: float | None,
) -> Job:
    """For frames of `like`'s dtype and device. A given layer is copied."""
    on_grid, stand_in = isinstance(pilots, ResourceGrid), like.new_ones(1, 1)
    layer: Receiver | None = None
    if isinstance(receiver, Receiver):
        if on_grid != isinstance(receiver, OFDMReceiver):
            raise ValueError(
                f"a {type(receiver).__name__} does not take "
                + ("a resource grid; use an OFDMReceiver" if on_grid else "pilots without a grid")
            )
        method, layer = "ofdm" if on_grid else "saved", copy.deepcopy(receiver)
        constellation = constellation or layer.constellation  # type: ignore[assignment]
        layer.constellation = constellation  # type: ignore[assignment]
        if isinstance(layer, DMAParafacReceiver) and sensing.per_subcarrier:
            layer.rank_one = True  # The paper's iteration has one F for all subcarriers.
    elif isinstance(pilots, ResourceGrid):
        if receiver is not None:
            raise ValueError(f"the method {receiver} is for frames without a resource grid")
        if constellation is None:
            raise ValueError("frames on a grid need the constellation of their data, as by --qam")
        method, layer = "ofdm", OFDMReceiver(stand_in, pilots, constellation=constellation)
    elif (method := receiver or METHODS[0]) not in METHODS:
        raise ValueError(f"receiver must be a layer or one of {METHODS}, got {receiver!r}")
    elif method in ("als", "unrolled") and sensing.per_subcarrier:
        raise ValueError(
            f"the method {method} needs one F for all subcarriers, and these weights differ by "
            "subcarrier; use closed-form or rank-one"
        )
    elif method in ("rank-one", "unrolled"):
        rank_one = method == "rank-one"
        layer = DMAParafacReceiver(stand_in, rank_one=rank_one, constellation=constellation)

    P, N, C = sensing.num_states, sensing.num_elements, sensing.num_chains
    if P * C < N and (layer is None or layer.prior is None):
        raise ValueError(
            f"F has P = {P} states for N = {N} elements{f' on {C} chains' * (C > 1)}; so few need "
            "a prior: --prior geometric --shape D L needs no training, or give a --receiver with "
            "a prior"
        )
    return Job(
        sensing=sensing.with_weights(sensing.weights.detach().to(like.device)),
        pilots=pilots,
        method=method,
        layer=None if layer is None else layer.eval().to(like.device, like.dtype.to_real()),
        constellation=constellation,
        noise_variance=noise_variance,
    )
