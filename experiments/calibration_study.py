"""How well the waveguide is calibrated, and what that and each receiver are worth in a beam.

    python experiments/calibration_study.py --channels umi_4x4.npy --out calibration

Writes error.csv, steering.csv, rate.csv and calibration.png. Every SNR is nominal.
"""

import argparse
import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch

import dmatorch
from dmatorch._core.paths import check_output_path
from dmatorch.analysis.beamforming import achievable_rate, beamforming_gain, data_weights
from dmatorch.cli._arguments import finite_float, positive_int, seed
from dmatorch.cli._channel_flags import add_channel_flags, read_channel_flags
from dmatorch.evaluation import (
    LIMIT_STYLE,
    Method,
    Results,
    Setting,
    Truth,
    add_legend,
    curve_style,
    new_figure,
    save_figure,
    sweep,
)
from dmatorch.files import write_csv
from dmatorch.receivers import Estimate
from dmatorch.receivers.calibration import (
    WaveguideCalibrator,
    align_to_direction,
    align_to_model,
    waveguide_nmse,
)
from dmatorch.system import Scenario, designs
from dmatorch.system.channels import ClusteredChannels, RecordedChannels, steering_vector

Row = dict[str, Any]

STEERING_SNR_DB = 10.0
# The frames from a known direction: a plane wave, with other users' channels 10 dB below it.
REFERENCE_AZIMUTH, REFERENCE_FRAMES, REFERENCE_SCATTER = math.radians(20), 20, 10 ** (-10 / 20)
AZIMUTHS_DEG, ELEVATION = range(-60, 61, 10), math.radians(-10)
TRUE_CHANNEL = "true channel"


class Unit:
    """One antenna: m is the nominal model times exp(0.15·a + 0.5j·b), and F is random, P = 2N."""

    def __init__(self, shape: tuple[int, int], generator: torch.Generator) -> None:
        self.generator, self.nominal = generator, dmatorch.waveguide_response(shape)
        N = len(self.nominal)
        a, b = torch.randn(2, N, generator=generator)
        self.waveguide = self.nominal * torch.exp(0.15 * a + 0.5j * b)
        self.F = designs.random_phases(2 * N, N, generator=generator)

    def pick(self, channels: torch.Tensor, count: int) -> torch.Tensor:
        """`count` different frames."""
        return channels[torch.randperm(len(channels), generator=self.generator)[:count]]

    def estimate(self, H: torch.Tensor, snr_db: float) -> torch.Tensor:
        """The closed-form receiver's G, from one pilot and nine unknown symbols."""
        _, m, s = Scenario(channels=RecordedChannels(H[:1]), waveguide=self.waveguide).frames_for(
            H, generator=self.generator
        )
        noise = dmatorch.nominal_noise_variance(snr_db, H.shape[-1])
        y = dmatorch.transmit(H, m, s, self.F, noise_variance=noise, generator=self.generator)
        return dmatorch.closed_form(y, self.F, s[:, :1]).effective_channel


def decibels(values: Sequence[float], reduce: Any = torch.mean) -> float:
    """Reduce first, then take dB. NaN without values."""
    return float(10 * reduce(torch.tensor(values)).log10()) if values else math.nan


def error_study(units: list[Unit], channels: torch.Tensor, args: argparse.Namespace) -> list[Row]:
    """The NMSE of m. Units that calibration refuses are counted, and left out of the means."""
    error = partial(waveguide_nmse, shape=args.shape)
    nominal = decibels([float(error(unit.nominal, unit.waveguide)) for unit in units])
    rows = []
    for snr_db in args.snr:
        estimates = [unit.estimate(unit.pick(channels, max(args.frames)), snr_db) for unit in units]
        for count in sorted(args.frames):
            measured, expected = [], []
            for unit, G in zip(units, estimates, strict=True):
                calibration = WaveguideCalibrator(args.shape).update(G[:count]).result()
                if calibration.problem is None:
                    measured.append(float(error(calibration.waveguide, unit.waveguide)))
                    expected.append(calibration.expected_nmse)
            rows.append(
                {
                    "snr_db": snr_db,
                    "frames": count,
                    "nmse_db": decibels(measured),
                    "worst_db": decibels(measured, torch.max),
                    "expected_db": decibels(expected),
                    "nominal_model_db": nominal,
                    "refused": len(units) - len(measured),
                }
            )
    return rows


def steering_study(
    units: list[Unit], channels: torch.Tensor, args: argparse.Namespace
) -> list[Row]:
    """The gain towards each azimuth when the weights are made from each idea of m."""
    targets = steering_vector(args.shape, torch.tensor(AZIMUTHS_DEG).deg2rad(), ELEVATION)[:, None]
    reference = steering_vector(args.shape, REFERENCE_AZIMUTH, ELEVATION)
    gains: dict[str, list[torch.Tensor]] = {}
    for unit in units:
        H = unit.pick(channels, args.steering_frames + REFERENCE_FRAMES)
        G = unit.estimate(H[REFERENCE_FRAMES:], STEERING_SNR_DB)
        known = unit.estimate(reference + REFERENCE_SCATTER * H[:REFERENCE_FRAMES], STEERING_SNR_DB)
        calibration = WaveguideCalibrator(args.shape).update(G).result()
        responses = {
            "true m": unit.waveguide,
            "calibrated, ramp from a direction": align_to_direction(
                calibration, known, azimuth=REFERENCE_AZIMUTH, elevation=ELEVATION
            ).waveguide,
            "calibrated, ramp from the model": align_to_model(calibration, unit.nominal).waveguide,
            "nominal m": unit.nominal,
        }
        for name, m in responses.items():
            gain = beamforming_gain(targets * unit.waveguide, data_weights(targets * m))
            gains.setdefault(name, []).append(gain)
    best = torch.stack(gains["true m"])
    return [
        {
            "response": name,
            "azimuth_deg": azimuth,
            "snr_db": STEERING_SNR_DB,
            "gain_db": decibels(gain.tolist()),
            "loss_db": decibels(true.tolist()) - decibels(gain.tolist()),
            "worst_loss_db": decibels((true / gain).tolist(), torch.max),
        }
        for name, draws in gains.items()
        for azimuth, gain, true in zip(AZIMUTHS_DEG, torch.stack(draws).T, best.T, strict=True)
    ]


def rate_study(channels: torch.Tensor, args: argparse.Namespace) -> Results:
    """The rate with weights made from each receiver's estimate, on the nominal waveguide."""

    def rate(estimate: Estimate, truth: Truth, *, perfect: bool = False) -> torch.Tensor:
        G = truth.frames.effective_channel
        weights = data_weights(G if perfect else estimate.effective_channel)
        return achievable_rate(G, weights, noise_variance=truth.noise_variance)

    N = channels.shape[-1]
    receivers: dict[str, Any] = {
        TRUE_CHANNEL: dmatorch.closed_form,
        "als": dmatorch.als,
        "layer, 2 iterations": dmatorch.DMAParafacReceiver(designs.dft_phases(2 * N, N), 2),
        "closed form": dmatorch.closed_form,
        "closed form with decisions": partial(dmatorch.closed_form, constellation=dmatorch.QAM(64)),
    }
    methods = [
        Method(
            name,
            receiver,
            training_matrix="random",
            metrics={"rate": partial(rate, perfect=name == TRUE_CHANNEL)},
        )
        for name, receiver in receivers.items()
    ]
    if args.loaded is not None:
        name = f"{Path(args.receiver).name}, its own F, P = {len(args.loaded.training_matrix)}"
        methods.append(Method(name, args.loaded, metrics={"rate": rate}))
    waveguide = dmatorch.waveguide_response(args.shape)
    scenario = Scenario(channels=RecordedChannels(channels), waveguide=waveguide)
    setting = Setting(scenario=scenario, num_states=2 * N)
    results = sweep(
        methods, values=args.rate_snr, setting=setting, num_runs=len(channels), seed=args.seed
    )
    # The true channel's row borrows a receiver's run, whose other metrics are not its own.
    shared = ("method", "snr_db", "snr_convention", "states_sent", "runs", "invalid")
    rows = [
        {key: value for key, value in row.items() if key in shared or key.startswith("rate")}
        for row in results.rows
    ]
    return Results(results.over, rows)


def plot(errors: list[Row], steering: list[Row], rates: Results, path: Path) -> None:
    """The three studies side by side."""
    figure, (left, middle, right) = new_figure(1, 3)
    for ax, rows, group, x, y in (
        (left, errors, "snr_db", "frames", "nmse_db"),
        (middle, steering, "response", "azimuth_deg", "gain_db"),
    ):
        for index, name in enumerate(dict.fromkeys(row[group] for row in rows)):
            points = [(row[x], row[y]) for row in rows if row[group] == name]
            label = name if isinstance(name, str) else f"{name:g} dB nominal SNR"
            style = LIMIT_STYLE if name == "true m" else curve_style(index)
            ax.plot(*zip(*points, strict=True), label=label, **style)
    left.axhline(errors[0]["nominal_model_db"], label="nominal m", color="black", linewidth=0.9)
    left.set(xscale="log", xlabel="Frames", ylabel="NMSE of m, up to scale and ramps (dB)")
    left.set_title("Calibration")
    middle.set(xlabel="Azimuth steered at (degrees)", ylabel="Gain (dB)")
    middle.set_title(f"Steering, calibrated at {STEERING_SNR_DB:g} dB nominal SNR")
    snr, best = (rates.column(name, TRUE_CHANNEL) for name in ("snr_db", "rate"))
    for index, name in enumerate(rates.methods[1:]):
        right.plot(snr, best - rates.column("rate", name), label=name, **curve_style(index))
    right.set(yscale="log", xlabel="Nominal SNR (dB)", ylabel="Rate lost (bit/s/Hz)")
    right.set_title("Rate against that with the true channel")
    for ax in (left, middle, right):
        add_legend(ax, ax, loc="upper center", bbox_to_anchor=(0.5, -0.16), ncols=2)
    save_figure(figure, path)


def report(errors: list[Row], steering: list[Row], rates: Results) -> None:
    """Print the figures that the manual quotes."""
    print("NMSE of m in dB, up to scale and ramps: mean, worst unit, and as calibration expected")
    for row in errors:
        print(
            "{snr_db:4g} dB nominal SNR {frames:6d} frames {nmse_db:7.1f} {worst_db:7.1f} "
            "{expected_db:7.1f}   {refused} refused".format(**row)
        )
    print(f"nominal m: {errors[0]['nominal_model_db']:.1f}")
    print("\nSteering in dB: mean gain, mean loss, and the loss of the worst unit and azimuth")
    for name in dict.fromkeys(row["response"] for row in steering):
        rows = [row for row in steering if row["response"] == name]
        gain, loss = (sum(row[key] for row in rows) / len(rows) for key in ("gain_db", "loss_db"))
        print(f"{name:34} {gain:6.2f} {loss:7.3f} {max(r['worst_loss_db'] for r in rows):7.3f}")
    print("\nRate in bit/s/Hz at nominal SNRs of", rates.column("snr_db", TRUE_CHANNEL), "dB")
    for name in rates.methods:
        print(f"{name:34}", *(f"{rate:7.3f}" for rate in rates.column("rate", name)))


def make_parser() -> argparse.ArgumentParser:
    """The flags."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_channel_flags(parser)
    add = parser.add_argument
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    add("--receiver", metavar="FILE", help="a saved receiver to add to the rates")
    add("--shape", nargs=2, type=positive_int, default=(4, 4), metavar=("D", "L"), help="the array")
    add("--test-frames", type=positive_int, default=2000, help="use only the file's last frames")
    add("--units", type=positive_int, default=20, help="draws of the waveguide and of F")
    counts = (50, 100, 200, 500, 1000, 2000)
    add("--frames", nargs="+", type=positive_int, default=counts, help="frames to calibrate on")
    add("--snr", nargs="+", type=finite_float, default=(0, 10, 20), help="their nominal SNRs, dB")
    add("--steering-frames", type=positive_int, default=500, help="frames before steering")
    add("--rate-snr", nargs="+", type=finite_float, default=(-10, 0, 10, 20), help="for the rates")
    add("--seed", type=seed, default=0)
    return parser


def run(args: argparse.Namespace) -> None:
    """The three studies."""
    args.shape = tuple(args.shape)
    check_output_path(args.out / "error.csv")
    args.loaded = None if args.receiver is None else dmatorch.load_receiver(args.receiver)
    generator = torch.Generator().manual_seed(args.seed)
    found = read_channel_flags(args)
    if found is None:
        found = ClusteredChannels(args.shape).sample(args.test_frames, generator=generator)
    channels = RecordedChannels(found[-args.test_frames :]).channels
    if channels.shape[-1] != math.prod(args.shape):
        raise ValueError(f"the channels have N = {channels.shape[-1]}; give their --shape D L")
    needed = max(*args.frames, args.steering_frames + REFERENCE_FRAMES)
    if len(channels) < needed:
        raise ValueError(
            f"--frames and --steering-frames need {needed} test frames, got {len(channels)}"
        )
    units = [Unit(args.shape, generator) for _ in range(args.units)]
    errors, steering = error_study(units, channels, args), steering_study(units, channels, args)
    rates = rate_study(channels, args)
    for name, rows in (("error", errors), ("steering", steering)):
        cells = ([*row.values(), "nominal", args.units] for row in rows)
        write_csv(args.out / f"{name}.csv", [*rows[0], "snr_convention", "units"], cells)
    rates.to_csv(args.out / "rate.csv")
    plot(errors, steering, rates, args.out / "calibration.png")
    report(errors, steering, rates)


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study, and report bad input in one line."""
    parser = make_parser()
    try:
        run(parser.parse_args(argv))
    except (ValueError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")


if __name__ == "__main__":
    main()
