"""The command line: argument parsing, and errors without tracebacks."""

import argparse
import re
import sys
from pathlib import Path

import torch
from rich.console import Console

from torchhybrid import __version__
from torchhybrid.experiments.config import Sweep, Training
from torchhybrid.experiments.config_file import load_config
from torchhybrid.experiments.link_files import LinkNames
from torchhybrid.experiments.quantities import watts
from torchhybrid.experiments.solve_file import Request, solve_file
from torchhybrid.experiments.sweep import run_sweep
from torchhybrid.ops.checks import require_count
from torchhybrid.problem.hardware import Hardware
from torchhybrid.solvers.base import SolverError
from torchhybrid.solvers.registry import METHODS, PRESETS

_DEVICE_HELP = "cpu, cuda, cuda:N, or auto (the default): a GPU if there is one"


def _power(text: str) -> float:
    try:
        return watts(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _add_solve_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help=".npy, .npz, .mat, HDF5 or .pt")
    parser.add_argument("-o", "--output", type=Path, help=".npz or .mat; default: FILE's name + _design.npz, here")
    parser.add_argument("--overwrite", action="store_true", help="replace an existing output")
    links = parser.add_argument_group("links", "A LINK is a key of FILE, another file, or FILE:KEY.")
    links.add_argument("--key", help="the channel's variable; default: H_ss, or the only one")
    links.add_argument("--axes", help="such as 'rx tx batch', or sionna, deepmimo or quadriga")
    for direction, usual in [("to", "H_ps"), ("from", "H_sp")]:
        links.add_argument(
            f"--{direction}-primary",
            action="append",
            metavar="LINK",
            help=f"once for each user; default: {usual}; or none",
        )
        links.add_argument(f"--{direction}-primary-axes", metavar="AXES", help="if they differ from --axes")
    budgets = parser.add_argument_group("powers", "Watts, or with a unit: 100mW, 20dBm, -87dBm.")
    budgets.add_argument("--noise-power", type=_power, default=1.0, help="default: 1")
    budgets.add_argument("--max-power", type=_power, default=1.0, help="default: 1")
    budgets.add_argument("--max-interference", type=_power, action="append", help="once, or once for each user")
    hardware = parser.add_argument_group("hardware")
    hardware.add_argument("--streams", type=int, default=1, help="default: 1")
    for name in ("chains", "tx-chains", "rx-chains"):
        hardware.add_argument(f"--{name}", type=int, help="default: as many as streams")
    hardware.add_argument("--connectivity", choices=("full", "subarray"), default="full")
    hardware.add_argument("--phase-bits", type=int, help="default: continuous phases")
    solver = parser.add_argument_group("solver")
    solver.add_argument("--method", default="joint", help=f"{', '.join(METHODS)}, or a .ckpt; default: joint")
    solver.add_argument("--preset", choices=PRESETS, default="default")
    solver.add_argument("--seed", type=int, default=0)
    solver.add_argument("--device", default="auto", help=_DEVICE_HELP)
    solver.add_argument("--precision", choices=("complex64", "complex128"), help="default: the file's")
    solver.add_argument("--chunk-size", type=int, help="samples read and solved at once")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchhybrid", description="Hybrid precoders and combiners for shared spectrum."
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, summary in [("run", "sweep settings over methods"), ("train", "train an unfolded solver")]:
        command = commands.add_parser(
            name,
            help=summary,
            allow_abbrev=False,
            usage=f"torchhybrid {name} CONFIG [key=value | --key value]...",
            epilog="Any config key can be overridden: samples=50, --streams 2, 'sweep.snr_db=[0, 10]'.",
        )
        command.add_argument("config", help="a YAML file, or the name of a shipped config such as quickstart")
        command.add_argument("--device", help=_DEVICE_HELP)
    _add_solve_arguments(commands.add_parser("solve", help="design for a file of channels", allow_abbrev=False))
    return parser


def _attach_values(words: list[str], takes_value: str) -> list[str]:
    """Join `--flag value` into `--flag=value` wherever the value matches the pattern."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w.-]+", joined[-1]) and re.match(takes_value, word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


def _request(args: argparse.Namespace) -> Request:
    to_primary, from_primary = (
        names and tuple(name for name in names if name != "none") for names in (args.to_primary, args.from_primary)
    )
    chains = [args.chains if own is None else own for own in (args.tx_chains, args.rx_chains)]
    return Request(
        LinkNames(
            args.file, args.key, args.axes, to_primary, from_primary, args.to_primary_axes, args.from_primary_axes
        ),
        Hardware(args.streams, chains[0], chains[1], args.connectivity, args.phase_bits),
        (args.output or Path(f"{Path(args.file).stem}_design.npz")).expanduser(),
        args.overwrite,
        args.noise_power,
        args.max_power,
        args.max_interference,
        args.method,
        args.preset,
        args.seed,
        args.device,
        args.precision,
        None if args.chunk_size is None else require_count("--chunk-size", args.chunk_size),
    )


def _message(error: Exception) -> str | None:
    """What to tell the user, or None for a fault of the program, whose traceback is wanted."""
    # torch reports a failed allocation on the CPU as a plain RuntimeError.
    if isinstance(error, MemoryError | torch.OutOfMemoryError) or "DefaultCPUAllocator" in str(error):
        return f"out of memory. Lower the chunk size or the sizes of the arrays. {error}"
    return str(error) if isinstance(error, ValueError | OSError | SolverError) else None


def main(argv: list[str] | None = None) -> int:
    parser = _parser()
    # argparse would take -87dBm for a flag.
    args, rest = parser.parse_known_args(_attach_values(sys.argv[1:] if argv is None else argv, r"-[\d.]"))
    if args.command == "solve" and rest:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    console = Console(markup=False, highlight=False, emoji=False, soft_wrap=True)
    try:
        if args.command == "solve":
            solve_file(_request(args), console)
            return 0
        overrides = [word.removeprefix("--") for word in _attach_values(rest, r"(?!--)")]
        overrides += [f"device={args.device}"] if args.device else []
        if args.command == "run":
            run_sweep(load_config(Sweep, args.config, overrides), console)
        else:
            config = load_config(Training, args.config, overrides)
            from torchhybrid.experiments.train import run_training  # Lightning takes seconds to import

            run_training(config, console)
    except (ValueError, OSError, MemoryError, RuntimeError) as error:
        if (message := _message(error)) is None:
            raise
        print(f"torchhybrid: error: {message}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        advice = "Nothing was written." if args.command == "solve" else "The same command goes on from here."
        print(f"torchhybrid: interrupted. {advice}", file=sys.stderr)
        return 130
    return 0
