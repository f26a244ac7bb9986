"""How few states a large array needs with the geometric prior, and where it loses.

    python experiments/large_array_study.py --receiver runs/large_p16/receiver.pt \\
        --channels umi_8x16.npy --validation umi_8x16_validation.npy --out runs/large

Each part prints a table and writes it as PART.csv; all but the first and last also draw PART.png.
Every SNR is nominal, and no channel from a file is trained on.
"""

import argparse
import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import torch

from dmatorch import DMAParafacReceiver, Estimate, Scenario, als, nmse, waveguide_response
from dmatorch._core.paths import check_output_path
from dmatorch.cli._arguments import positive_int
from dmatorch.evaluation import Method, Results, Setting, new_figure, plot_sweep, save_figure, sweep
from dmatorch.files import load_receiver, read_channels
from dmatorch.receivers.priors import GeometricPrior, SBLPrior, SOMPPrior
from dmatorch.system import designs
from dmatorch.system.channels import ClusteredChannels, IIDChannels, RecordedChannels
from dmatorch.training import FrameDataModule, ReceiverModule, train

PARTS = ("headline", "states", "snr", "depth", "prediction", "full_sequence")
SNRS = (0, 10, 20, 30, 40, 50)
ITERATIONS = (4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)


class Study:
    """The parts of the study, for the array and the P of a trained receiver."""

    def __init__(self, args: argparse.Namespace) -> None:
        self.args, self.learned = args, load_receiver(args.receiver)
        if not isinstance(prior := self.learned.prior, GeometricPrior):
            raise SystemExit(f"{args.receiver} must hold a geometric prior, as large_p16 makes")
        self.array: dict[str, Any] = {"spacing": prior.spacing, "waveguide": self.learned.waveguide}
        self.shape, self.N, self.P = (
            prior.shape,
            prior.num_elements,
            self.learned.sensing.num_states,
        )
        self.shipped = GeometricPrior(self.shape, **self.array)
        self.test, self.validation = self.setting(args.channels), self.setting(args.validation)

    def headline(self) -> Results:
        """At 10 dB on all test frames; a random F is new in each frame."""
        P, F = self.P, self.learned.training_matrix.detach()
        short = replace(self.validation, num_states=2 * P)
        return self.run(
            [
                Method(
                    f"the paper's ALS, random F, P = {2 * self.N}",
                    als,
                    training_matrix="random",
                    num_states=2 * self.N,
                ),
                self.full_sequence_method(),
                self.tuned(f"SOMP, random F, P = {2 * P}", SOMPPrior, short),
                self.tuned(f"SBL, random F, P = {2 * P}", SBLPrior, short),
                self.method(f"shipped weights, random F, P = {2 * P}", self.shipped, "random"),
                self.tuned(f"SOMP, tuned F, P = {P}", SOMPPrior, short, [F, self.sbl_matrix]),
                self.tuned(f"SBL, tuned F, P = {P}", SBLPrior, short, [F, self.sbl_matrix]),
                self.method(f"shipped weights, learned F, P = {P}", self.shipped, F),
                Method(f"learned F and prior, P = {P}", self.learned),
            ],
            values=[10],
            setting=replace(self.test, num_states=2 * P),
            num_runs=self.args.headline_frames,
        )

    def states(self) -> Results:
        """Against P at 10 dB, with one random F for each P."""

        def methods(setting: Setting) -> list[Method]:
            F = self.drawn(P := setting.num_states)
            found = [self.method("geometric prior as shipped, random F", self.shipped, F)]
            for name, kind in (("SBL", SBLPrior), ("SOMP", SOMPPrior)):
                found.append(self.tuned(f"{name}, random F", kind, self.validation, [F]))
            if P == self.P:
                found.append(Method("geometric prior, learned F", self.learned))
            if P > self.N:
                found.append(Method("the paper's ALS, random F", als, training_matrix=F))
            return found

        values = {max(self.N * share // 16, 1) for share in (1, 2, 4, 8, 24, 32)} | {self.P}
        rows = []
        for P in sorted(values):  # A few bad frames weigh heavily when the states are few.
            runs = self.args.headline_frames if P < self.N else self.args.frames
            rows += self.run(methods, over="num_states", values=[P], num_runs=runs).rows
        results = Results("num_states", rows)
        figure, (ax,) = new_figure()
        figure.set_size_inches(6.4, 4.2)
        star = {"marker": "*", "markersize": 13, "linestyle": "", "markerfacecolor": None}
        plot_sweep(results, ax=ax, styles={"geometric prior, learned F": star})
        ax.set_xscale("log", base=2)
        ax.set_xticks(sorted(values), map(str, sorted(values)))
        ax.set_title("{} × {} elements".format(*self.shape), fontsize=10)
        save_figure(figure, self.args.out / "states.png")
        return results

    def snr(self) -> Results:
        """Against the SNR: the error floor, and where the full sequence wins again."""
        P, F = self.P, self.drawn(2 * self.P)

        def methods(setting: Setting) -> list[Method]:
            validation = replace(self.validation, snr_db=setting.snr_db)
            return [
                self.method(f"shipped weights, random F, P = {2 * P}", self.shipped, F),
                Method(f"learned F and prior, P = {P}", self.learned),
                self.tuned(f"SBL, random F, P = {2 * P}", SBLPrior, validation, [F]),
                Method(
                    f"the paper's ALS, random F, P = {2 * self.N}",
                    als,
                    training_matrix=self.drawn(2 * self.N),
                ),
                self.full_sequence_method(),
            ]

        return self.plotted("snr", self.run(methods, values=SNRS))

    def depth(self) -> Results:
        """Against the layer's iterations, with the same weights at every depth."""
        P, F = self.P, self.learned.training_matrix.detach()

        def methods(setting: Setting) -> list[Method]:
            depth, drawn = setting.num_iterations, self.drawn(2 * P)
            return [
                self.method(f"shipped weights, random F, P = {2 * P}", self.shipped, drawn, depth),
                self.method(f"learned F and prior, P = {P}", self.learned.prior, F, depth),
            ]

        results = self.run(methods, over="num_iterations", values=[1, 2, 3, 4, 6, 12])
        return self.plotted("depth", results)

    def prediction(self) -> Results:
        """Each frame's predicted error against its measured one, on each source."""
        sources, rows = list(dict.fromkeys([None, self.args.channels, *self.args.others])), []
        figure, axes = new_figure(1, len(sources))
        figure.set_size_inches(3.4 * len(sources), 3.6)
        for ax, source in zip(axes, sources, strict=True):
            name, points = Path(source or "built-in model").stem, list[torch.Tensor]()

            def within(estimate: Estimate, truth: Any, points: list = points) -> torch.Tensor:
                measured = nmse(estimate.effective_channel, truth.frames.effective_channel)
                assert estimate.predicted_nmse is not None
                points.append(10 * torch.stack([measured, estimate.predicted_nmse]).log10())
                return (points[-1].diff(dim=0).abs() < 3).float().squeeze(0)

            method = self.method(name, self.shipped, self.drawn(2 * self.P))
            method = replace(method, metrics={"within 3 dB": within})
            rows += self.run([method], values=SNRS[:4], setting=self.setting(source)).rows
            measured, predicted = torch.cat(points, 1)
            ax.scatter(measured, predicted, s=3, alpha=0.4, linewidths=0)
            ax.axline((0, 0), slope=1, color="black", linewidth=0.8)
            ax.set(title=name, xlabel="Measured NMSE (dB)", xlim=(-55, 10), ylim=(-55, 10))
        axes[0].set_ylabel("Predicted NMSE (dB)")
        save_figure(figure, self.args.out / "prediction.png")
        results = Results("snr_db", rows)
        print(
            results.table("predicted_nmse_db"), results.table("within 3 dB"), sep="\n\n", end="\n\n"
        )
        return results

    def full_sequence(self) -> Results:
        """With P ≥ N on a 4 × 4 array, beside least squares on the same frames."""
        m, rows = waveguide_response((4, 4)), []
        prior = GeometricPrior((4, 4), waveguide=m)
        matrices = {"DFT, P = 32": designs.dft_phases(32, 16), "random, P = 16": self.drawn(16, 16)}
        sources: dict[str, Any] = {"i.i.d.": IIDChannels()}
        if self.args.small:
            sources[Path(self.args.small).stem] = RecordedChannels(
                read_channels(self.args.small).channels
            )
        for source, channels in sources.items():
            methods = [
                self.method(f"{source}, {name}, {label}", chosen, F)
                for name, F in matrices.items()
                for label, chosen in (("no prior", None), ("shipped weights", prior))
            ]
            setting = Setting(scenario=Scenario(channels=channels, waveguide=m))
            rows += self.run(methods, values=SNRS, setting=setting).rows
        return Results("snr_db", rows)

    @cached_property
    def sbl_matrix(self) -> torch.Tensor:
        """The learned F, trained further through SBL on the built-in model."""
        layer = self.layer(SBLPrior(self.shape, **self.array, num_iterations=8), None, 1)
        K = self.test.scenario.channels.num_subcarriers
        data = FrameDataModule(
            "clustered", shape=self.shape, num_subcarriers=K, batch_size=16, **self.array
        )
        module = ReceiverModule(layer, snr_db=(5, 15), learning_rate=0.05)
        train(module, data, self.args.steps, "Tuning F for SBL")
        return layer.training_matrix.detach()

    def tuned(
        self, name: str, kind: Callable, validation: Setting, matrices: Sequence[Any] = ("random",)
    ) -> Method:
        """A classical prior with the F and the iterations that are best on validation frames."""
        scored: list[tuple[float, Method]] = []
        for F in matrices:
            errors: list[float] = []
            for count in ITERATIONS:
                method = self.method(
                    name, kind(self.shape, **self.array, num_iterations=count), F, 1
                )
                options = {
                    "setting": validation,
                    "num_runs": self.args.validation_frames,
                    "seed": 1,
                }
                row = sweep([method], values=[validation.snr_db], **options).rows[0]
                errors.append(row["nmse_db"])
                scored.append((errors[-1], replace(method, metrics={"steps": _constant(count)})))
                if len(errors) > 2 and min(errors[-2:]) > min(errors[:-2]) - 0.03:
                    break
        return min(scored, key=lambda pair: pair[0])[1]

    def full_sequence_method(self) -> Method:
        """The best that a receiver without a prior does with the paper's number of states."""
        F = designs.dft_phases(2 * self.N, self.N)
        return self.method(f"no prior, DFT F, P = {2 * self.N}", None, F)

    def layer(self, prior: Any, F: torch.Tensor | None, depth: int) -> DMAParafacReceiver:
        beamformer = copy.deepcopy(self.learned.beamformer) if F is None else F
        options = {"rank_one": True, "constellation": self.learned.constellation, "prior": prior}
        return DMAParafacReceiver(beamformer, depth, **options)

    def method(self, name: str, prior: Any, F: Any, depth: int = 4) -> Method:
        layer = self.layer(prior, None if isinstance(F, str) else F, depth)
        return Method(name, layer, training_matrix=F)

    def drawn(self, P: int, N: int | None = None) -> torch.Tensor:
        return designs.random_phases(P, N or self.N, generator=torch.Generator().manual_seed(0))

    def setting(self, path: str | None) -> Setting:
        """That of a file's channels, or of the built-in model's."""
        model = ClusteredChannels(self.shape, num_subcarriers=16, spacing=self.array["spacing"])
        channels = model if path is None else RecordedChannels(read_channels(path).channels)
        return Setting(scenario=Scenario(channels=channels, waveguide=self.array["waveguide"]))

    def run(self, methods: Any, **options: Any) -> Results:
        defaults = {"setting": self.test, "num_runs": self.args.frames}
        return sweep(methods, **defaults | options, batch_size=25, progress=True)

    def plotted(self, part: str, results: Results) -> Results:
        figure, (ax,) = new_figure()
        plot_sweep(results, ax=ax)
        save_figure(figure, self.args.out / f"{part}.png")
        return results


def _constant(value: int) -> Callable[[Estimate, Any], torch.Tensor]:
    return lambda estimate, _: torch.full(estimate.valid.shape, float(value))


def main(argv: Sequence[str] | None = None) -> None:
    """Run the study."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--receiver", required=True, metavar="FILE", help="from dmatorch fit --config large_p16")
    add("--channels", metavar="FILE", help="test channels; default: the built-in model")
    add("--validation", metavar="FILE", help="other channels, which tune the baselines")
    add("--others", nargs="+", default=[], metavar="FILE", help="more sources for 'prediction'")
    add("--small", metavar="FILE", help="channels of a 4 x 4 array for 'full_sequence'")
    add("--out", type=Path, required=True, metavar="DIR")
    add("--parts", nargs="+", choices=PARTS, default=PARTS)
    add("--frames", type=positive_int, default=300, help="at each point of a curve")
    add("--headline-frames", type=positive_int, default=1000, help="also for states below N")
    add("--validation-frames", type=positive_int, default=60)
    add("--steps", type=positive_int, default=200, help="that tune F for SBL")
    args = parser.parse_args(argv)
    if args.channels is not None and args.validation in (None, args.channels):
        parser.error("--channels needs --validation, a file of other frames from the same source")
    check_output_path(args.out / "headline.csv")
    study = Study(args)
    for part in args.parts:
        results = getattr(study, part)()
        results.to_csv(args.out / f"{part}.csv")
        print(f"{part}: {results.table()}", end="\n\n", flush=True)


if __name__ == "__main__":
    main()
