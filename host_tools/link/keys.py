"""Node keys, stored one to a file that only its user can read. docs/security.md has the formats."""

import contextlib
import hashlib
import json
import os
import secrets
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

from host_tools.errors import InputError
from host_tools.home import state_folder

# On the node, beside its settings.
NODE_FILE = "neurotap.key"
_VERSION = 1
_SECRET_BYTES = 32


@dataclass(frozen=True)
class NodeKey:
    name: str
    # Tells nodes of one name apart: a board's unique id, or "simulator:" and the name.
    device: str
    secret: bytes = field(repr=False)

    @property
    def fingerprint(self) -> str:
        """Names the key without giving it away."""
        return hashlib.sha256(b"neurotap fingerprint" + self.secret).hexdigest()[:12]

    def node_file(self) -> bytes:
        """The contents of NODE_FILE."""
        return json.dumps({"version": _VERSION, "key": self.secret.hex()}).encode()

    def to_text(self) -> str:
        stored = {"version": _VERSION, "name": self.name, "device": self.device, "key": self.secret.hex()}
        return json.dumps(stored, indent=2) + "\n"


def from_text(text: str, origin: str) -> NodeKey:
    """Read what `NodeKey.to_text` wrote. No message quotes the text, which may hold a key."""
    try:
        stored = json.loads(text)
        version = stored["version"]
        if version == _VERSION:
            key = NodeKey(stored["name"], stored["device"], bytes.fromhex(stored["key"]))
            if len(key.secret) == _SECRET_BYTES and isinstance(key.name, str) and isinstance(key.device, str):
                return key
    except (ValueError, KeyError, TypeError, RecursionError):
        version = None
    if isinstance(version, int) and version > _VERSION:
        raise InputError(f"{origin} has version {version}, and this neurotap reads version {_VERSION}")
    raise InputError(f"{origin} is not a key file from `neurotap key export`")


def key_for(name: str, device: str, renew: bool = False) -> NodeKey:
    """The registered key of a device, made now if it has none. Renewing forgets the old one."""
    known = [key for key in registered() if key.device == device]
    if known and not renew:
        key = replace(known[0], name=name)
    else:
        key = NodeKey(name, device, secrets.token_bytes(_SECRET_BYTES))
    register(key)
    if renew:
        for old in known:
            forget(old)
    return key


def register(key: NodeKey) -> None:
    write_private(_path_of(key), key.to_text())


def forget(key: NodeKey) -> None:
    _path_of(key).unlink(missing_ok=True)


def registered() -> list[NodeKey]:
    keys = []
    for path in sorted(_folder().glob("*.json")):
        # One damaged file must not lock the user out of every other node.
        with contextlib.suppress(OSError, ValueError):
            keys.append(from_text(path.read_text(encoding="utf-8-sig"), str(path)))
    return keys


def write_private(path: Path, text: str) -> None:
    """Replace a file in one step, with one that was never readable by anyone else."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, suffix=".tmp")
    try:
        with os.fdopen(descriptor, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(descriptor)
        os.replace(temporary, path)
    except BaseException:
        Path(temporary).unlink(missing_ok=True)
        raise


def _path_of(key: NodeKey) -> Path:
    return _folder() / f"{key.fingerprint}.json"


def _folder() -> Path:
    folder = state_folder() / "keys"
    folder.mkdir(mode=0o700, exist_ok=True)
    return folder
