"""Train a receiver with Lightning, from a YAML configuration.

Every flag goes to LightningCLI: --config FILE, --model.*, --data.*, --trainer.*, --seed_everything
and --ckpt_path. --print_config lists them all with their values. The run leaves receiver.pt, the
best on the validation frames, in --trainer.default_root_dir, and CSV logs and last.ckpt under
lightning_logs there.
"""

import argparse

EXAMPLES = """examples:
  dmatorch fit --config experiments/learn_f.yaml --trainer.default_root_dir runs/f
  dmatorch fit --config experiments/urban_p8.yaml --data.channels umi_4x4.npy
  dmatorch fit --model.bits 2 --trainer.max_epochs 1
  dmatorch fit --print_config"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Pass every flag on."""
    parser.set_defaults(forwarded=[])


def run(args: argparse.Namespace) -> None:
    """Train."""
    from dmatorch.training import fit_from_arguments

    fit_from_arguments(args.forwarded)
