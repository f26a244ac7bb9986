"""What a trained receiver loses to other channels, to phase errors and on another unit.

    python experiments/robustness_study.py runs/p8/receiver.pt --channels umi_4x4.npy \
        --other uma.npy cdl-c.npy --out runs/robustness

Writes a CSV file for each part, and phase_errors.png. Every SNR is nominal.
"""

import argparse
import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch

import dmatorch
from dmatorch import DMAParafacReceiver, Scenario
from dmatorch._core.paths import check_output_path
from dmatorch.cli._arguments import limited
from dmatorch.evaluation import Method, Setting, new_figure, plot_sweep, save_figure, sweep
from dmatorch.files import read_channels
from dmatorch.system import designs, random_waveguide
from dmatorch.system.channels import RecordedChannels
from dmatorch.training import FrameDataModule, ReceiverModule, train
from dmatorch.workflows import tuned_baselines

PHASE_ERRORS = (0, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3)


def tuned(
    receiver: DMAParafacReceiver, data: FrameDataModule, steps: int, **options: float
) -> DMAParafacReceiver:
    """A copy after more training on `data`."""
    module = ReceiverModule(copy.deepcopy(receiver), **options)  # type: ignore[arg-type]
    train(module, data, steps, "Tuning")
    return module.receiver


def other_channels(methods: list[Method], scenario: Scenario, args: argparse.Namespace) -> None:
    """No method has seen these files, so all their frames are test frames."""
    for path in args.other:
        channels = RecordedChannels(read_channels(path).channels)
        setting = Setting(scenario=replace(scenario, channels=channels))
        results = sweep(methods, values=[0, 10, 20, 30], setting=setting)
        results.to_csv(args.out / f"channels_{path.stem}.csv")
        print(f"{path.name}: {results.table()}\n")


def phase_errors(methods: list[Method], scenario: Scenario, folder: Path) -> None:
    """Errors that are new in each frame and unknown to the receivers."""
    figure, axes = new_figure(1, 2)
    for ax, snr_db in zip(axes, (10, 30), strict=True):
        setting = Setting(scenario=scenario, snr_db=snr_db)
        results = sweep(methods, over="phase_error", values=PHASE_ERRORS, setting=setting)
        results.to_csv(folder / f"phase_errors_{snr_db}db.csv")
        plot_sweep(results, ax=ax, legend=snr_db == 30)
        print(f"{results.table()}\n")
    save_figure(figure, folder / "phase_errors.png")


def other_units(receiver: DMAParafacReceiver, args: argparse.Namespace) -> None:
    """The receiver is given each new m exactly."""
    generator, m = torch.Generator().manual_seed(0), receiver.waveguide
    assert m is not None
    for unit in range(args.units):
        a, b = torch.randn(2, len(m), generator=generator)
        for kind, waveguide in (
            ("perturbed", m * torch.exp(0.15 * a + 0.5j * b)),
            ("unrelated", m * random_waveguide(len(m), generator=generator)),
        ):
            data = FrameDataModule(args.channels, waveguide=waveguide, batch_size=64)
            assert data.test_scenario is not None
            again = tuned(receiver, data, args.steps, prior_learning_rate=0, learning_rate=0.1)
            methods = [
                Method("not moved", receiver),
                Method("moved", receiver.for_waveguide(waveguide)),
                Method("moved, phases tuned again", again),
            ]
            results = sweep(methods, values=[10], setting=Setting(scenario=data.test_scenario))
            results.to_csv(args.out / f"unit_{kind}_{unit}.csv")
            print(f"Unit {unit}, {kind} m: {results.table()}\n")


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("receiver", help="a saved receiver with a prior")
    add("--channels", default="clustered", metavar="FILE", help="what it was trained on")
    add("--other", nargs="*", type=Path, default=[], metavar="FILE", help="other channels")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--units", type=limited("width"), default=3, help="draws of each kind of new waveguide")
    add("--steps", type=limited("steps"), default=500, help="steps of each tuning")
    args = parser.parse_args(argv)
    check_output_path(args.out / "phase_errors.png", (".png",))
    receiver = dmatorch.load_receiver(args.receiver)
    if receiver.waveguide is None:
        parser.error("the receiver must have a prior, and know the waveguide it was trained for")
    data = FrameDataModule(args.channels, waveguide=receiver.waveguide, batch_size=64)
    assert data.test_scenario is not None
    P, N = receiver.training_matrix.shape
    gaussian, mixture = tuned_baselines(receiver, data, num_steps=args.steps, progress=True)
    methods = [
        Method(f"learned, P={P}", receiver),
        Method(f"mixture, best F, P={P}", mixture),
        Method(f"LMMSE, best F, P={P}", gaussian),
        Method(
            f"closed form with decisions, DFT-phase F, P={2 * N}",
            partial(dmatorch.closed_form, constellation=data.test_scenario.constellation),
            training_matrix=designs.dft_phases(2 * N, N),
        ),
    ]
    other_channels(methods, data.test_scenario, args)
    rates = {"learning_rate": 0.01, "prior_learning_rate": 0.001}
    hardened = tuned(receiver, data, args.steps, phase_error=0.1, **rates)
    methods.insert(1, Method(f"learned, tuned with errors of 0.1 rad, P={P}", hardened))
    phase_errors(methods, data.test_scenario, args.out)
    other_units(receiver, args)


if __name__ == "__main__":
    main()
