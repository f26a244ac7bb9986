"""What a user would build from Sionna: LMMSE estimation from the pilots, a MIMO detector, and
iterative detection and decoding."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import torch

from dmatorch._core.linalg import nonzero, power
from dmatorch.analysis import bit_information
from dmatorch.receivers import OFDMEstimate
from dmatorch.system import QAM, LDPCCode, ResourceGrid, Scenario, Sensing
from dmatorch.system.channels import import_sionna

_CPU = {"precision": "single", "device": "cpu"}
_MOST_HYPOTHESES, _MOST_IN_A_FRAME = 4096, 2**22  # Of the maximum-likelihood detector.
_ENTRIES_AT_ONCE = 2**19
_ROUNDS, _LARGEST_LLR = 4, 15.0
# What the validation frames choose from: a factor on the soft bits, and as the detector's prior
# a · (the decoder's output) − b · (its input). Sionna's tutorial has (1, 0).
_TRUST = tuple(2 ** (step / 4) for step in range(-16, 3))
_FEEDBACK = ((1.0, 1.0), (0.7, 0.7), (1.0, 0.0))
_LEAST_GAIN = 0.002  # In bits a symbol, for a slower detector to be preferred.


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
    With a `decoder`, frames that do not decode are detected again, up to four times, with the
    decoder's `feedback` as a prior.
    """

    def __init__(
        self,
        scenario: Scenario,
        estimator: PilotEstimator,
        detector: str,
        trust: float = 1.0,
        decoder: LDPCCode | None = None,
        feedback: tuple[float, float] = _FEEDBACK[0],
    ) -> None:
        super().__init__()
        self.scenario, self.estimator, self.name = scenario, estimator, detector
        self.trust, self.decoder, self.feedback = trust, decoder, feedback
        self._detect = detectors(scenario, with_prior=decoder is not None)[detector]()
        self._to_standard = scenario.constellation.standard_labels()[1]

    def forward(self, y: torch.Tensor, *, noise_variance: torch.Tensor, **_: Any) -> OFDMEstimate:
        z = self.estimator.samples(y.to("cpu", torch.complex64))
        noise = noise_variance.cpu().float()
        return self._received(z, noise, *self.estimator(z, noise), y.device)

    def told_the_channel(self, y: torch.Tensor, *_: Any, truth: Any) -> OFDMEstimate:
        """The same detector with the true channels and offsets, which no estimator can beat."""
        z = self.estimator.samples(y.to("cpu", torch.complex64))
        seen = self.estimator.sensing.whitened().apply(truth.frames.effective_channel.to(z))
        offset = truth.frames.frequency_offset.cpu()[..., None, None, None]
        turns = torch.exp(2j * torch.pi * offset * torch.arange(z.shape[2])[:, None])
        h = (seen @ self.estimator.basis).unsqueeze(3) * turns.to(z)
        noise = truth.noise_variance.cpu().float()
        return self._received(z, noise, h, torch.zeros_like(h.real), y.device)

    def _received(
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
        rows = [z[:, data], h.movedim(1, -1).expand(B, K, T, M, U)[:, data], assumed]
        llrs = noise.new_zeros(B, U, K, T, constellation.bits_per_symbol)
        if self.decoder is None:
            llrs[:, :, data] = self._detected(rows)
        else:
            llrs[:, :, data] = self._iterated(rows, self.decoder, llrs[:, :, data])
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

    def _iterated(
        self, rows: list[torch.Tensor], decoder: LDPCCode, no_prior: torch.Tensor
    ) -> torch.Tensor:
        llrs, failed = self._detected(rows, no_prior), torch.arange(len(no_prior))
        for _ in range(_ROUNDS):
            given = llrs[failed].clamp(-_LARGEST_LLR, _LARGEST_LLR)
            posterior = decoder(given.flatten(-2)).view_as(given)
            unsure = (-posterior.abs()).sigmoid().sum((2, 3)).amax(1) > 0.5  # Expected errors.
            failed, prior = failed[unsure], self.feedback[0] * posterior - self.feedback[1] * given
            if not len(failed):
                break
            llrs[failed] = self._detected([row[failed] for row in rows], prior[unsure])
        return llrs

    def _detected(
        self, rows: list[torch.Tensor], prior: torch.Tensor | None = None
    ) -> torch.Tensor:
        """Extrinsic LLRs `(B, U, data, bits)` from the data's samples, channels and variances."""
        (B, _, M, U), order = rows[1].shape, self.scenario.constellation.order
        if prior is not None:
            rows = [*rows, prior.transpose(1, 2) @ self._to_standard]
        width = M * M + U * (order**U if self.name == "ML" else 64 * order)
        pieces = (row.flatten(0, 1).split(max(_ENTRIES_AT_ONCE // width, 1)) for row in rows)
        with torch.compiler.set_stance("force_eager"):  # K-best would call a C++ compiler.
            found = [
                self._detect(y, H, variance.diag_embed() + 0j, *rest)
                for y, H, variance, *rest in zip(*pieces, strict=True)
            ]
        llrs = self.trust * torch.cat(found).nan_to_num() @ self._to_standard.mT
        return llrs.unflatten(0, (B, -1)).transpose(1, 2)


def detectors(scenario: Scenario, with_prior: bool = False) -> dict[str, Any]:
    """How to build each of Sionna's detectors that suits these frames, the cheapest first."""
    assert scenario.grid is not None
    phy, U = import_sionna(), scenario.num_users
    standard = scenario.constellation.standard_labels()[0]
    bits, hypotheses = standard.bits_per_symbol, standard.order**U
    points = phy.mapping.Constellation("custom", bits, points=standard.points, **_CPU)
    options, mimo = {"constellation": points, **_CPU}, phy.mimo
    found: dict[str, Any] = {}
    if with_prior:
        found["MMSE-PIC"] = partial(mimo.MMSEPICDetector, "bit", "app", **options)
    else:
        found["LMMSE"] = partial(mimo.LinearDetector, "lmmse", "bit", "app", **options)
    if U == 1:  # The linear detector is the best there is.
        return found
    if isinstance(standard, QAM) and not with_prior:
        found["EP"] = partial(mimo.EPDetector, "bit", bits, **_CPU)
    if not with_prior:
        found["K-best"] = partial(mimo.KBestDetector, "bit", U, min(64, hypotheses), **options)
    if hypotheses <= min(_MOST_HYPOTHESES, _MOST_IN_A_FRAME / max(scenario.grid.num_data, 1)):
        exhaustive = partial(mimo.MaximumLikelihoodDetector, "bit", "app", U, **options)
        found["ML"] = lambda: partial(_in_fewest_samples, exhaustive())
    return found


@torch.no_grad()
def tuned_receivers(
    scenario: Scenario,
    estimator: PilotEstimator,
    code: LDPCCode,
    y: torch.Tensor,
    noise: torch.Tensor,
    symbols: torch.Tensor,
) -> Iterator[tuple[str, SionnaReceiver]]:
    """Sionna's linear receiver, its best one and its best iterative one, with their names.

    They are chosen by the information in their soft bits, on validation frames `y` of code words.
    """

    def information(llrs: torch.Tensor) -> float:
        return float(bit_information(llrs, symbols, scenario.constellation, code.grid).mean())

    def tuned(receiver: SionnaReceiver) -> tuple[float, SionnaReceiver]:
        llrs = receiver(y, noise_variance=noise).llrs
        best, receiver.trust = max((information(trust * llrs), trust) for trust in _TRUST)
        return best, receiver

    def best_of(candidates: list[tuple[float, SionnaReceiver]]) -> SionnaReceiver:
        most = max(score for score, _ in candidates)
        return next(one for score, one in candidates if score > most - _LEAST_GAIN)

    names = list(detectors(scenario))
    if estimator.basis.shape[1] < scenario.num_users:
        names.remove("K-best")
    plain = {name: tuned(SionnaReceiver(scenario, estimator, name)) for name in names}
    for receiver in dict.fromkeys([plain["LMMSE"][1], best_of(list(plain.values()))]):
        yield f"Sionna, {receiver.name} detector", receiver
    iterative = []
    for name in detectors(scenario, with_prior=True):
        trust = plain.get(name, plain["LMMSE"])[1].trust
        for feedback in _FEEDBACK:
            receiver = SionnaReceiver(scenario, estimator, name, trust, code, feedback)
            iterative.append((information(receiver(y, noise_variance=noise).llrs), receiver))
    receiver = best_of(iterative)
    yield f"Sionna, {receiver.name} detector and decoder in turn", receiver


def _in_fewest_samples(
    detect: Any,
    y: torch.Tensor,
    H: torch.Tensor,
    S: torch.Tensor,
    prior: torch.Tensor | None = None,
) -> torch.Tensor:
    """Extrinsic LLRs from U samples, which makes each hypothesis cheaper. S is diagonal."""
    gains = S.diagonal(dim1=-2, dim2=-1).real.rsqrt().unsqueeze(-1)
    Q, R = torch.linalg.qr(gains * H)
    white = torch.eye(R.shape[-2], dtype=R.dtype).expand(len(R), -1, -1)
    posterior = detect((Q.mH @ (gains * y.unsqueeze(-1))).squeeze(-1), R, white, prior)
    return posterior if prior is None else posterior - prior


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
