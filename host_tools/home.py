"""Where the host keeps node keys and state, and what it can rebuild."""

import os
from pathlib import Path

import platformdirs


def state_folder() -> Path:
    folder = Path(os.environ.get("NEUROTAP_HOME") or platformdirs.user_config_dir("neurotap"))
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    return folder


def cache_folder() -> Path:
    return platformdirs.user_cache_path("neurotap", ensure_exists=True)
