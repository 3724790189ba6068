"""W&B as the default logger, without ever asking for a key."""

import netrc
import os
from pathlib import Path
from urllib.parse import urlparse


def go_offline_without_key() -> None:
    """With no key W&B would stop an unattended run at a login prompt. This covers a logger from a config too."""
    if os.environ.get("WANDB_MODE", "online") == "online" and not has_key():
        os.environ["WANDB_MODE"] = "offline"
        os.environ.setdefault("WANDB_SILENT", "true")  # ten lines about a service that is not in use


def has_key() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlparse(os.environ.get("WANDB_BASE_URL", "https://api.wandb.ai")).netloc
    try:
        return netrc.netrc(os.environ.get("NETRC") or Path.home() / ".netrc").authenticators(host) is not None
    except (OSError, netrc.NetrcParseError):
        return False
