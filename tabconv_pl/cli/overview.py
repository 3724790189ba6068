"""What the command answers without loading PyTorch, which takes seconds."""

from argparse import ArgumentParser, RawDescriptionHelpFormatter
from importlib.metadata import version

from tabconv_pl.errors import TabConvError, choose

SUBCOMMANDS = {
    "fit": "Train a network, then convert it to tables.",
    "tabularize": "Convert a trained network, and report on the result.",
    "validate": "Score a network or a table model on the validation images.",
    "test": "Score it on the test images.",
    "predict": "Write the class of each picture to a CSV file.",
    "export": "Write a table model as one file that runs without PyTorch.",
    "show": "Try such a file in the browser, on your pictures or the camera.",
    "sweep": "Convert one network with many settings.",
    "compare": "Print finished runs side by side, and draw accuracy against cost.",
    "benchmark": "Time a table model against PyTorch, ONNX Runtime and OpenVINO.",
    "cost": "Print the paper's cost table for a network or a layer.",
    "dashboard": "Set up the dashboard of a W&B project.",
}


def answer_at_once(args: list[str]) -> None:
    """Exit with the help, the version or a refusal, unless there is work for the full parser."""
    if args[:1] == ["help"]:
        args[:] = [*args[1:2], "--help"]
    if "--version" in args or args[:1] == ["-V"]:
        args[:] = ["--version"]
    if args and not args[0].startswith("-"):
        args[0] = choose("subcommand", args[0], SUBCOMMANDS)
    elif not args or args[0] in ("-h", "--help", "--version"):
        listing = "".join(f"\n  {name:<12}{purpose}" for name, purpose in SUBCOMMANDS.items())
        parser = ArgumentParser(
            prog="tabconv",
            usage="tabconv SUBCOMMAND [options]",
            description=f"Turn a CNN into table lookups.\n\nsubcommands:{listing}",
            epilog="`tabconv SUBCOMMAND --help` lists its options. To try it: tabconv fit --config demo",
            formatter_class=RawDescriptionHelpFormatter,
        )
        parser.add_argument("--version", action="version", version=f"tabconv {version('tabconv-pl')}")
        parser.parse_args(args[:1])
        parser.exit(2, parser.format_help())
    elif SUBCOMMANDS.keys().isdisjoint(args):
        raise TabConvError(f"The subcommand is missing. Begin with one of: {', '.join(SUBCOMMANDS)}.")
