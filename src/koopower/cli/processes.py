"""What the environment says about the processes of a job."""

import os
from typing import Any


def is_assistant() -> bool:
    """Whether this is a process other than the first, started by DDP or by torchrun."""
    rank = int(os.environ.get("RANK") or os.environ.get("LOCAL_RANK") or 0)
    return rank > 0 and "MASTER_PORT" in os.environ


def with_ranks(config: dict[str, Any]) -> dict[str, Any]:
    """Under torchrun, the numbers of processes and nodes are its to say."""
    if "TORCHELASTIC_RUN_ID" not in os.environ:
        return config
    devices = int(os.environ["LOCAL_WORLD_SIZE"])
    nodes = int(os.environ["WORLD_SIZE"]) // devices
    trainer = config["trainer"] | {"devices": devices, "num_nodes": nodes}
    return config | {"trainer": trainer}
