"""Measurements that wait on this computer until a node's next recording, and are stored with it."""

import hashlib
import json
from pathlib import Path
from typing import Any

from host_tools.home import state_folder

_VERSION = 1


def _path(node_name: str) -> Path:
    # A name is text from a node, and must not become a path.
    return state_folder() / "notes" / (hashlib.sha256(node_name.encode()).hexdigest()[:16] + ".json")


def waiting_notes(node_name: str) -> dict[str, Any]:
    try:
        return dict(json.loads(_path(node_name).read_bytes())["notes"])
    except (OSError, ValueError, KeyError, TypeError):
        return {}


def keep_for_next_recording(node_name: str, key: str, value: Any) -> None:
    path = _path(node_name)
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"version": _VERSION, "notes": waiting_notes(node_name) | {key: value}}))


def forget_notes(node_name: str) -> None:
    _path(node_name).unlink(missing_ok=True)
