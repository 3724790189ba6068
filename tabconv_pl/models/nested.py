"""Make a user's Lightning class from its `init_args`."""

from argparse import ArgumentError
from typing import Any

from jsonargparse import ArgumentParser
from lightning.pytorch import LightningDataModule, LightningModule


def made(kind: Any, /, **arguments: Any) -> Any:
    """Arguments that have a class_path of their own are made as Lightning's command line makes them."""
    is_lightnings = isinstance(kind, type) and issubclass(kind, LightningModule | LightningDataModule)
    if not (is_lightnings and "class_path" in repr(arguments)):
        return kind(**arguments)
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(kind, "own", fail_untyped=False)
    try:
        return parser.instantiate(parser.parse_object({"own": arguments})).own
    except ArgumentError as error:
        raise TypeError(" ".join(str(error).split())) from error
