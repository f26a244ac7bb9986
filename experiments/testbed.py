"""What calibration gains, how well it knows its error, and what `estimate` makes of faults.

    python experiments/testbed.py

Every capture is simulated on the built-in clustered channels, and every SNR is nominal.
"""

import argparse
import math
import warnings
from collections.abc import Callable, Sequence

import torch

import dmatorch
from dmatorch import DMA, QAM, Scenario, simulate
from dmatorch.receivers.calibration import waveguide_nmse
from dmatorch.receivers.priors import GeometricPrior
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels
from dmatorch.workflows import calibrate_array, calibrate_estimates, estimate_capture

SHAPE, N, PITCH, ALPHA = (4, 4), 16, 0.00535, 6.0
M = dmatorch.waveguide_response(SHAPE, attenuation=ALPHA, pitch=PITCH)
SCENARIO = Scenario(channels=ClusteredChannels(SHAPE), waveguide=M, constellation=QAM(16))
ONE = torch.ones(1, dtype=torch.complex64)
TIME = torch.arange(320).reshape(10, 32) / 320
SPIKE = (torch.arange(8) == 4)[:, None, None]

# What is done to the frames, and the words of the diagnosis that is right for it.
FAULTS: dict[str, tuple[Callable[[torch.Tensor], torch.Tensor], str | None]] = {
    "nothing": (lambda y: y, None),
    "an offset of 0.5 turn a frame": (lambda y: y * torch.exp(1j * math.pi * TIME), "offset"),
    "I and Q mirrored": (lambda y: y.conj(), "conjugate"),
    "states one late": (lambda y: y.roll(1, -1), "order of its rows"),
    "K and T swapped": (lambda y: y.transpose(1, 2), "check --axes"),
    "a DC spike on one subcarrier": (lambda y: y + 3 * y.std() * SPIKE, "DC offset"),
    "a second user, 6 dB down": (lambda y: y + 0.5 * y.roll(1, 0), "do not show why"),
}


def db(ratios: Sequence[float]) -> str:
    """Their mean in decibels."""
    return f"{10 * math.log10(sum(ratios) / len(ratios)):.1f}"


def row(*cells: object) -> None:
    """Print a line of a Markdown table."""
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def whole_array(units: int, frames: int, generator: torch.Generator) -> None:
    """The error of the response that each description predicts for states that were never sent."""
    nominal = DMA(SHAPE, waveguide=M, bits=2)
    assert nominal.table is not None
    errors: dict[int, list[list[float]]] = {48: [[], [], []], 8: [[], [], []]}
    for _ in range(units):
        scatter = 0.15 * torch.randn(4, N, dtype=torch.complex128, generator=generator)
        true = nominal.replace(responses=nominal.table[:, None] + scatter, coupling=(0.25, 0.55))
        F, new = (nominal.beamformer(P, generator=generator)().detach() for P in (48, 200))
        first, later = (
            SCENARIO.draw(count, generator=generator) for count in (frames, frames // 5)
        )
        y = simulate(first, true(F), 10, generator=generator).y
        fitted = calibrate_array(nominal, y, F).dma
        truth = true(new).apply(later.effective_channel)
        for P, columns in errors.items():
            y = simulate(later, true(F[:P]), 10, generator=generator).y
            for column, dma in zip(columns, (nominal, fitted, true), strict=True):
                prior = GeometricPrior(dma) if P < N else None
                # The layer, since `estimate` would refuse what the nominal model does not fit.
                layer = dmatorch.DMAParafacReceiver(
                    F[:P], 4, prior=prior, dma=dma, constellation=QAM(16)
                )
                with torch.no_grad():
                    G = layer(y, ONE).effective_channel
                column.append(float(dmatorch.nmse(dma(new).apply(G), truth).mean()))
    row("random states", "nominal", "fitted", "true")
    for P, columns in errors.items():
        row(P, *map(db, columns))


def waveguide(units: int, frames: int, generator: torch.Generator) -> None:
    """The error of m beside its prediction, and that of α in its own standard errors."""
    scores = []
    row("frames", "0 dB", "10 dB", "20 dB")
    for count in (frames // 10, frames // 2):
        cells = []
        for snr_db in (0, 10, 20):
            measured, expected = [], []
            for _ in range(units):
                a, b = torch.randn(2, N, generator=generator)
                m, F = (
                    M * torch.exp(0.15 * a + 0.5j * b),
                    designs.random_phases(32, N, generator=generator),
                )
                sent = Scenario(channels=SCENARIO.channels, waveguide=m).draw(
                    count, generator=generator
                )
                y = simulate(sent, F, snr_db, generator=generator).y
                G = dmatorch.closed_form(y, F, ONE).effective_channel
                report = calibrate_estimates(G, shape=SHAPE, pitch=PITCH)
                assert report.fit is not None
                measured.append(float(waveguide_nmse(report.calibration.waveguide, m, shape=SHAPE)))
                expected.append(report.calibration.expected_nmse)
                scores.append((report.fit.attenuation - ALPHA) / report.fit.attenuation_error)
            cells.append(f"{db(measured)} ({db(expected)})")
        row(count, *cells)
    print(
        f"alpha is off by {torch.tensor(scores).square().mean().sqrt():.2f} standard errors (rms)"
    )


def faults(captures: int, generator: torch.Generator) -> None:
    """Captures of 20 frames: with the right diagnosis, another one, or none; and those refused."""
    row("fault", "0 dB", "10 dB", "30 dB", "refused")
    for name, (fault, words) in FAULTS.items():
        cells, refused = [], 0
        for snr_db in (0, 10, 30):
            counts = [0, 0, 0]
            for _ in range(captures):
                F = designs.random_phases(32, N, generator=generator)
                H, m, s = SCENARIO.draw(20, generator=generator)
                y = fault(dmatorch.transmit(H, m, s, F))
                noise = torch.randn(y.shape, dtype=y.dtype, generator=generator)
                y = y + noise * dmatorch.nominal_noise_variance(snr_db, N) ** 0.5
                result = estimate_capture(y, F, ONE, constellation=QAM(16))
                said = " ".join(result.misfits)
                counts[2 if not said else 0 if words and words in said else 1] += 1
                refused += not result.estimate.valid.any()
            cells.append(" / ".join(map(str, counts)))
        row(name, *cells, f"{refused} of {3 * captures}")


def main(argv: Sequence[str] | None = None) -> None:
    """Print the three tables."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--arrays", type=int, default=3, help="faulty arrays to calibrate; 0 skips them")
    add("--units", type=int, default=10, help="waveguides for each cell; 0 skips them")
    add("--captures", type=int, default=20, help="for each fault and SNR; 0 skips them")
    add("--frames", type=int, default=1000, help="that calibrate an array")
    args = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore"):
        if args.arrays:
            whole_array(args.arrays, args.frames, torch.Generator().manual_seed(0))
        if args.units:
            waveguide(args.units, args.frames, torch.Generator().manual_seed(0))
        if args.captures:
            faults(args.captures, torch.Generator().manual_seed(0))


if __name__ == "__main__":
    main()
