"""W&B as the default logger, without ever asking for a key."""

import logging
import os

from tabconv_pl.errors import TabConvError, first_line

log = logging.getLogger(__name__)


def go_offline_without_key() -> None:
    """With no key W&B would stop an unattended run at a login prompt. This covers a logger from a config too."""
    if os.environ.get("WANDB_MODE", "online") != "online":
        return
    import wandb

    settings = wandb.setup().settings  # from the environment, and from the files that `wandb login` and `offline` write
    if settings.mode == "online" and not has_key():
        log.info("W&B logs offline, as it has no key for %s. Run `wandb login` to log online.", settings.base_url)
        wandb.teardown()  # or it would not read the environment again
        os.environ["WANDB_MODE"] = "offline"
        os.environ.setdefault("WANDB_SILENT", "true")  # ten lines about a service that is not in use


def go_online() -> None:
    """For what needs the server, whatever mode runs log in."""
    import wandb

    wandb.teardown()
    wandb.setup(wandb.Settings(mode="online"))


def has_key() -> bool:
    import wandb

    try:
        return bool(wandb.login(prompt=False, verify=False))
    except wandb.Error as error:
        raise TabConvError(f"W&B refuses its key ({first_line(error)}). Run `wandb login --relogin`.") from error
