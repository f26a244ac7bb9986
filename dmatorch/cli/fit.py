"""Design F, and train a receiver with it, from a preset or a YAML recipe.

The run leaves receiver.pt, the best on the validation frames, in --trainer.default_root_dir, and
CSV logs, config.yaml and last.ckpt under lightning_logs there. Later flags override earlier ones.
"""

import argparse
import ast
import re
import textwrap
from pathlib import Path

from dmatorch.cli._arguments import add_device

EXAMPLES = """examples:
  dmatorch fit --config learn_f --trainer.default_root_dir runs/f
  dmatorch fit --config urban_p8 --data.channels umi_4x4.npy
  dmatorch fit --model.bits 2 --trainer.max_epochs 1
  dmatorch fit --config urban_p8 --print_config > mine.yaml"""

_TRAINING = Path(__file__).parents[1] / "training"
_RUN = {
    "--config NAME|FILE": "a preset, or a YAML file of the options below; may be repeated",
    "--print_config": "print every option with its value, and stop",
    "--seed_everything N": "fixes the start, the frames and the noise (default: 0)",
    "--ckpt_path FILE": "a checkpoint to resume from",
    "--model.receiver FILE": "a saved receiver or a checkpoint, to train further",
    "--trainer.default_root_dir DIR": "where the run is written (default: runs/fit)",
    "--trainer.max_epochs N": "(default: 6)",
    "--trainer.NAME VALUE": "any other argument of Lightning's Trainer",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Pass every flag but --device on to Lightning."""
    add_device(parser)
    parser.set_defaults(forwarded=[], device=None)
    usual = parser.format_help

    def format_help() -> str:
        parser.epilog = "\n\n".join([*_sections(), EXAMPLES])
        return usual()

    parser.format_help = format_help  # type: ignore[method-assign]


def run(args: argparse.Namespace) -> None:
    """Train."""
    from dmatorch.training import fit_from_arguments

    fit_from_arguments(args.forwarded, device=args.device)


def _sections() -> list[str]:
    presets = {
        path.stem: path.read_text(encoding="utf-8").splitlines()[0].removeprefix("# ")
        for path in sorted(_TRAINING.glob("presets/*.yaml"))
    }
    tables = {
        "presets": presets,
        "the run": _RUN,
        "the receiver and its training": _options("model", "_recipe.py", "Recipe"),
        "the frames": _options("data", "_data.py", "FrameDataModule"),
    }
    return [
        "\n".join([f"{title}:", *(_row(*row) for row in rows.items())])
        for title, rows in tables.items()
    ]


def _options(part: str, file: str, name: str) -> dict[str, str]:
    """A dataclass's fields, read from its source, since importing Lightning takes seconds."""
    module = ast.parse((_TRAINING / file).read_text(encoding="utf-8"))
    cls = next(node for node in module.body if isinstance(node, ast.ClassDef) and node.name == name)
    fields = (node for node in cls.body if isinstance(node, ast.AnnAssign) and node.value)
    defaults = {ast.unparse(node.target): ast.literal_eval(node.value or "") for node in fields}
    text = (ast.get_docstring(cls) or "").partition("Args:")[2]
    return {
        f"--{part}.{key}": " ".join(words.replace("`", "").split()) + _default(defaults[key])
        for key, words in re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", text, re.M)
        if key != "seed"
    }


def _default(value: object) -> str:
    shown = str(list(value)).replace(" ", "") if isinstance(value, tuple) else str(value)
    return (
        ""
        if value is None
        else f" (default: {shown.lower() if isinstance(value, bool) else shown})"
    )


def _row(name: str, text: str) -> str:
    head = f"  {name:<30} "
    return textwrap.fill(text, 100, initial_indent=head, subsequent_indent=" " * 33)
