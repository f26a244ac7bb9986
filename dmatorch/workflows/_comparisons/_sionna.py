"""What a user would build from Sionna: LMMSE estimation from the pilots, and a MIMO detector."""

from functools import partial
from typing import Any

import torch

from dmatorch._core.linalg import nonzero, power
from dmatorch.evaluation import Truth, standard_labels
from dmatorch.receivers import OFDMEstimate
from dmatorch.system import QAM, ResourceGrid, Scenario, Sensing
from dmatorch.system.channels import import_sionna

_CPU = {"precision": "single", "device": "cpu"}
_MOST_CANDIDATES = 4096  # Of the maximum-likelihood detector.
_ENTRIES_AT_ONCE = 2**22


class PilotEstimator:
    """Sionna's `LMMSEChannelEstimator`, with covariances from the examples `G (frames, U, K, N)`.

    It gets every help that costs no information. The samples are whitened and turned to the
    channels' spatial eigenvectors, each with its own SNR, which makes its spatial smoothing exact.
    Pilots that users share are despread. Without frequency offsets, each subcarrier's pilots are
    summed first, so that it filters one symbol and not T.
    """

    def __init__(self, scenario: Scenario, sensing: Sensing, G: torch.Tensor) -> None:
        assert scenario.grid is not None
        ofdm, grid = import_sionna().ofdm, scenario.grid
        self.sensing, self.active = sensing, grid.active
        white = sensing.whitened()
        seen = white.apply(G)[:, :, self.active]
        strength = power(seen).mean((0, 2, 3))
        seen = seen / strength.sqrt()[:, None, None]
        values, vectors = torch.linalg.eigh(_covariance(seen))
        kept = values > 1e-5 * values[-1]
        self.basis, self.levels = vectors[:, kept].conj(), (strength[:, None] * values[kept]).sqrt()
        across = _covariance(seen.mT)
        across = across / across.diagonal().real.mean()

        # From the samples back to G; it is least squares wherever that is possible.
        A = (self.basis.mT @ white.matrix).to(torch.complex128)
        cross = _covariance(G[:, :, self.active]).to(A) @ A.mH
        self.to_channel = (cross @ torch.linalg.pinv(A @ cross, rtol=1e-10)).to(G)

        self.filters, pilots = _despreading(grid, bool(scenario.max_frequency_offset))
        steps = torch.arange(pilots.shape[-1])
        in_time = (2 * scenario.max_frequency_offset * (steps[:, None] - steps)).sinc() + 0j
        self.estimators = []
        for own in pilots.mT:
            pattern = ofdm.PilotPattern((own != 0)[None, None], own[own != 0][None, None], **_CPU)
            frame = ofdm.ResourceGrid(*own.shape, 1.0, pilot_pattern=pattern, **_CPU)
            self.estimators.append(ofdm.LMMSEChannelEstimator(frame, in_time, across, **_CPU))

    def samples(self, y: torch.Tensor) -> torch.Tensor:
        """`y (B, K, T, M)` in the basis that the estimates are in."""
        return self.sensing.whiten(y) @ self.basis

    def __call__(self, z: torch.Tensor, noise: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        """The channels `(B, U, K, T or 1, ·)` behind the samples `z`, and their variance."""
        found = []
        for estimator, filters, level in zip(
            self.estimators, self.filters, self.levels, strict=True
        ):
            pilots = (filters @ z[:, self.active] / level).permute(0, 3, 2, 1).unsqueeze(1)
            h, error = estimator(pilots, (noise[:, None] / level.square()).unsqueeze(1))
            h, error = (x[:, 0, :, 0, 0].permute(0, 3, 2, 1) for x in (h, error))
            found.append((h * level, error * level.square()))
        both = [torch.stack(parts, 1) for parts in zip(*found, strict=True)]
        h, error = (x.new_zeros(*x.shape[:2], len(self.active), *x.shape[3:]) for x in both)
        h[:, :, self.active], error[:, :, self.active] = both
        return h, error


class SionnaReceiver(torch.nn.Module):
    """The estimator and one of `detectors`, called as an `OFDMReceiver` is.

    The detector assumes the noise plus the estimate's error, and its LLRs are scaled by `trust`.
    """

    def __init__(self, scenario: Scenario, estimator: PilotEstimator, detector: str) -> None:
        super().__init__()
        self.scenario, self.estimator, self.name, self.trust = scenario, estimator, detector, 1.0
        self._detect = detectors(scenario)[detector]()
        self._to_standard = standard_labels(scenario.constellation)[1]

    def forward(self, y: torch.Tensor, *, noise_variance: torch.Tensor, **_: Any) -> OFDMEstimate:
        z, noise = (
            self.estimator.samples(y.to("cpu", torch.complex64)),
            noise_variance.cpu().float(),
        )
        return self._detected(z, noise, *self.estimator(z, noise), y.device)

    def told_the_channel(self, y: torch.Tensor, *_: Any, truth: Truth) -> OFDMEstimate:
        """The same detector with the true channels and offsets, which no estimator can beat."""
        frames: Any = truth.frames
        z = self.estimator.samples(y.to("cpu", torch.complex64))
        seen = self.estimator.sensing.whitened().apply(frames.effective_channel.to(z))
        turns = (
            frames.frequency_offset.cpu()[..., None, None, None] * torch.arange(z.shape[2])[:, None]
        )
        h = (seen @ self.estimator.basis).unsqueeze(3) * torch.exp(2j * torch.pi * turns).to(z)
        noise = truth.noise_variance.cpu().float()
        return self._detected(z, noise, h, torch.zeros_like(h.real), y.device)

    def _detected(
        self,
        z: torch.Tensor,
        noise: torch.Tensor,
        h: torch.Tensor,
        error: torch.Tensor,
        device: torch.device,
    ) -> OFDMEstimate:
        grid, constellation = self.scenario.grid, self.scenario.constellation
        assert grid is not None
        data, (B, K, T, M), U = ~grid.mask, z.shape, grid.num_users
        assumed = (noise[:, None, None, None] + error.sum(1)).expand(B, K, T, M)[:, data]
        rows = z[:, data], h.movedim(1, -1).expand(B, K, T, M, U)[:, data], assumed
        width = M * (
            M + (constellation.order**U if self.name == "ML" else 64 * constellation.order)
        )
        parts = (x.flatten(0, 1).split(max(_ENTRIES_AT_ONCE // width, 1)) for x in rows)
        with torch.compiler.set_stance("force_eager"):  # K-best would call a C++ compiler.
            found = [
                self._detect(y, H, s.diag_embed() + 0j) for y, H, s in zip(*parts, strict=True)
            ]
        found_llrs = self.trust * torch.cat(found).nan_to_num() @ self._to_standard.mT
        llrs = found_llrs.new_zeros(B, U, K, T, constellation.bits_per_symbol)
        llrs[:, :, data] = found_llrs.unflatten(0, (B, -1)).transpose(1, 2)
        labels = ((llrs[:, :, data] > 0) << torch.arange(llrs.shape[-1]).flip(0)).sum(-1)
        G = (self.estimator.to_channel @ h[:, :, :, 0].unsqueeze(-1)).squeeze(-1)
        fields = {
            "effective_channel": G,
            "symbols": grid.place(constellation.modulate(labels)),
            "llrs": llrs,
            "frequency_offset": noise.new_zeros(B, U),
            "noise_variance": noise,
            "residual": torch.full_like(noise, torch.nan),
            "iterations": torch.zeros(B, dtype=torch.int64),
            "valid": G.flatten(1).isfinite().all(1),
        }
        return OFDMEstimate(**{name: value.to(device) for name, value in fields.items()})


def detectors(scenario: Scenario) -> dict[str, Any]:
    """How to build each of Sionna's detectors that suits these frames, the cheapest first."""
    phy, U = import_sionna(), scenario.num_users
    standard = standard_labels(scenario.constellation)[0]
    bits = standard.bits_per_symbol
    points = phy.mapping.Constellation("custom", bits, points=standard.points, **_CPU)
    options = {"constellation": points, **_CPU}
    found = {"LMMSE": lambda: phy.mimo.LinearDetector("lmmse", "bit", "app", **options)}
    if U == 1:  # The linear detector is the best there is.
        return found
    if isinstance(standard, QAM):
        found["EP"] = lambda: phy.mimo.EPDetector("bit", bits, **_CPU)
    found["K-best"] = lambda: phy.mimo.KBestDetector(
        "bit", U, min(64, standard.order**U), **options
    )
    if standard.order**U <= _MOST_CANDIDATES:
        exhaustive = partial(phy.mimo.MaximumLikelihoodDetector, "bit", "app", U, **options)
        found["ML"] = lambda: partial(_in_fewest_samples, exhaustive())
    return found


def _in_fewest_samples(detect: Any, y: torch.Tensor, H: torch.Tensor, S: torch.Tensor) -> Any:
    """The same detection from U samples, which makes each candidate cheaper. S is diagonal."""
    gains = S.diagonal(dim1=-2, dim2=-1).real.rsqrt().unsqueeze(-1)
    Q, R = torch.linalg.qr(gains * H)
    white = torch.eye(R.shape[-2], dtype=R.dtype).expand(len(R), -1, -1)
    return detect((Q.mH @ (gains * y.unsqueeze(-1))).squeeze(-1), R, white)


def _covariance(vectors: torch.Tensor) -> torch.Tensor:
    rows = vectors.flatten(0, -2)
    return rows.mT @ rows.conj() / len(rows)


def _despreading(grid: ResourceGrid, drifts: bool) -> tuple[torch.Tensor, torch.Tensor]:
    """Filters `(U, K, T', T)` that leave each user's pilots `(U, K, T')` alone, in white noise.

    T' is T if the channel `drifts`, and else 1. K counts the subcarriers in use.
    """
    pilots = grid.pilots[:, grid.active].to(torch.complex64)
    U, K, T = pilots.shape
    if drifts and (pilots != 0).sum(0).max() == 1:
        return (pilots != 0).to(pilots).diag_embed(), pilots
    rows = torch.linalg.pinv(pilots.permute(1, 2, 0), rtol=1e-4).transpose(0, 1)
    alone = ((rows * pilots).sum(-1) - 1).abs() < 1e-3
    if not alone.any(1).all():
        raise ValueError("it needs subcarriers on which each user's pilots stand alone")
    gains = alone * nonzero(power(rows).sum(-1)).rsqrt()
    middle = (rows.abs() * torch.arange(T)).sum(-1) / nonzero(rows.abs().sum(-1))
    at = torch.nn.functional.one_hot(middle.round().long(), T) if drifts else torch.ones(U, K, 1)
    return (at * gains[..., None])[..., None] * rows[:, :, None], at * gains[..., None] + 0j
