"""A testbed's whole loop from the command line, on a simulated array with two faults.

    python experiments/testbed_study.py --channels umi_4x4.npy --out testbed

Capture, calibrate, design a short sequence, export, capture again, estimate. Only the captures are
simulated; every other step is a command, printed as it runs, that sees no true channel. The same
steps are run with the nominal and with the true description in place of the fitted one. The score
is the NMSE of the response predicted for 200 states that were never sent. Writes scores.csv.
"""

import argparse
import math
import shlex
from collections.abc import Sequence
from pathlib import Path

import torch

from dmatorch import cli
from dmatorch.analysis import nmse
from dmatorch.cli._arguments import finite_float, limited, seed
from dmatorch.cli._channel_flags import add_channel_flags, read_channel_flags
from dmatorch.files import read_array, write_arrays, write_csv
from dmatorch.files.hardware import read_dma, write_dma
from dmatorch.system import Scenario, simulate
from dmatorch.system.channels import ClusteredChannels, RecordedChannels

NOMINAL = """\
shape: [4, 4]
carrier_frequency: 28e9
waveguide: {attenuation: 6, wavenumber: 827, pitch: 0.00535}
elements: {bits: 2}
"""
LONG, SHORT, NEW_STATES = 48, 8, 200
STEPS = ("48 random states", "8 random states, geometric prior", "8 designed states, trained prior")


class Testbed:
    """The true array, which gives captures and scores results, and shows the commands nothing."""

    def __init__(self, args: argparse.Namespace, channels: torch.Tensor) -> None:
        self.snr_db, self.generator = args.snr, torch.Generator().manual_seed(args.seed)
        nominal = read_dma(args.out / "nominal.yaml")
        errors = torch.randn(4, 16, dtype=torch.complex128, generator=self.generator)
        assert nominal.table is not None
        responses = nominal.table[:, None] + 0.15 * errors
        self.dma = nominal.replace(responses=responses, coupling=(0.25, 0.55))
        scenario = Scenario(channels=RecordedChannels(channels), waveguide=nominal.waveguide)
        self.first, self.later = (
            scenario.frames_for(half, generator=self.generator) for half in channels.chunk(2)
        )
        self.new = self.random_states(NEW_STATES)

    def random_states(self, count: int) -> torch.Tensor:
        """F `(count, N)`."""
        return self.dma.beamformer(count, generator=self.generator)().detach()

    def capture(self, path: Path, F: torch.Tensor, *, later: bool = True) -> Path:
        """Record the first users, or the later ones, through F."""
        frames, noise = (
            self.later if later else self.first,
            torch.Generator().manual_seed(int(later)),
        )
        y = simulate(frames, self.dma(F.to(torch.complex64)), self.snr_db, generator=noise).y
        write_arrays(path, {"Y": y, "F": F, "pilots": 1})
        return path

    def score(self, result: Path, description: Path) -> float:
        """The NMSE in dB of what a result for the later users predicts through this description."""
        G = read_array(result, "effective_channel")
        truth = self.dma(self.new).apply(self.later.effective_channel)
        return 10 * math.log10(nmse(read_dma(description)(self.new).apply(G), truth).mean())


def command(*words: object) -> None:
    """Run `dmatorch`, and stop if it fails."""
    argv = [str(word) for word in words]
    print(f"\n$ dmatorch {shlex.join(argv)}", flush=True)
    if status := cli.main(argv):
        raise SystemExit(status)


def scores_with(
    array: Path, testbed: Testbed, captures: list[Path], args: argparse.Namespace
) -> list[float]:
    """The score of each of the `STEPS` for an owner who goes by this description."""
    folder, (first, long, short) = args.out / array.stem, captures
    examples, receiver, table = (folder / name for name in ("examples.npz", "receiver.pt", "f.npz"))
    results = [folder / f"{name}.npz" for name in ("long", "short", "designed")]
    estimate = ["estimate", "--qam", 64, "--quiet"]
    command(*estimate, long, "--array", array, "--out", results[0])
    command(*estimate, short, "--array", array, "--prior", "geometric", "--out", results[1])

    command(*estimate, first, "--array", array, "--out", examples)
    command(
        *("fit", "--config", "urban_p8", "--data.array", array, "--data.channels", examples),
        *("--data.steps_per_epoch", args.steps, "--trainer.max_epochs", 2),
        *("--trainer.enable_progress_bar", "false", "--trainer.default_root_dir", folder),
    )
    command("export", receiver, "--out", table)
    designed = testbed.capture(folder / "capture.npz", read_array(table, "F"))
    command(*estimate, designed, "--receiver", receiver, "--out", results[2])
    return [testbed.score(result, array) for result in results]


def main(argv: Sequence[str] | None = None) -> None:
    """Run the loop, and print what each step gains."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add_channel_flags(parser)
    add, names = parser.add_argument, ("nominal", "fitted", "true")
    add("--out", type=Path, required=True, metavar="DIR", help="the folder to write to")
    add("--frames", type=limited("frames"), default=1000, help="in each capture")
    add("--snr", type=finite_float, default=10.0, help="nominal, in dB")
    add("--steps", type=limited("steps"), default=300, help="in each of two epochs of training")
    add("--descriptions", nargs="+", choices=names, default=names)
    add("--seed", type=seed, default=0)
    args = parser.parse_args(argv)
    try:
        if (found := read_channel_flags(args)) is None:
            generator = torch.Generator().manual_seed(args.seed + 1)
            found = ClusteredChannels((4, 4)).sample(2 * args.frames, generator=generator)
        if len(found) < 2 * args.frames or found.shape[-1] != 16:
            raise ValueError(f"the study needs {2 * args.frames} frames of N = 16 elements")
        args.out.mkdir(parents=True, exist_ok=True)
    except (ValueError, OSError) as error:
        parser.exit(2, f"{parser.prog}: error: {error}\n")
    arrays = {name: args.out / f"{name}.yaml" for name in names}
    arrays["nominal"].write_text(NOMINAL, encoding="utf-8")
    testbed = Testbed(args, RecordedChannels(found[-2 * args.frames :]).channels)
    write_dma(testbed.dma, arrays["true"])
    F = testbed.random_states(LONG)
    captures = [
        testbed.capture(args.out / "first.npz", F, later=False),
        testbed.capture(args.out / "long.npz", F),
        testbed.capture(args.out / "short.npz", testbed.random_states(SHORT)),
    ]
    command(
        "calibrate", captures[0], "--array", arrays["nominal"], "--out", arrays["fitted"], "--quiet"
    )
    columns = [scores_with(arrays[name], testbed, captures, args) for name in args.descriptions]
    rows = list(zip(STEPS, *columns, strict=True))
    write_csv(args.out / "scores.csv", ["step", *(f"{n}_db" for n in args.descriptions)], rows)
    print(f"\n{'NMSE in dB':34}", *(f"{name:>8}" for name in args.descriptions))
    for step, *scores in rows:
        print(f"{step:34}", *(f"{score:8.1f}" for score in scores))


if __name__ == "__main__":
    main()
