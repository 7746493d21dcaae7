"""The files that recordings go to while they run. One file's failure leaves the others going."""

import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from host_tools.errors import InputError
from host_tools.files import Writer, check_output, open_writer
from host_tools.files.ntap import PacketLog
from host_tools.model import Item, RecordingInfo
from host_tools.recording.merge import distinct_names
from protocols.packets import Packet


class Outputs:
    """A `.ntap` holds every node. Of any other format, each of several nodes gets a file of its own."""

    def __init__(
        self, paths: Sequence[str | Path], node_names: Sequence[str], force: bool, live: bool
    ) -> None:
        self._log_paths = [Path(path) for path in paths if Path(path).suffix.lower() == ".ntap"]
        others = [Path(path) for path in paths if Path(path).suffix.lower() != ".ntap"]
        # A name comes from a node, and must not become a path.
        names = distinct_names([re.sub(r"[^\w-]", "_", name)[:40] for name in node_names])
        self._writer_paths = [
            [path.with_stem(f"{path.stem}-{name}") if len(names) > 1 else path for path in others]
            for name in names
        ]
        self.paths = self._log_paths + [path for own in self._writer_paths for path in own]
        for path in self.paths:
            check_output(path, force, live)
        if len({path.resolve() for path in self.paths}) < len(self.paths):
            raise InputError("the same output is given twice")
        self._force = force
        self.failures: dict[Path, str] = {}
        self.remarks: list[str] = []
        self._logs: dict[Path, PacketLog] = {}
        self._writers: list[dict[Path, Writer]] = [{} for _ in names]

    @property
    def all_failed(self) -> bool:
        return bool(self.failures) and len(self.failures) == len(self.paths)

    @property
    def is_logging(self) -> bool:
        return any(path not in self.failures for path in self._log_paths)

    def open_logs(self) -> None:
        for path in self._log_paths:
            if path not in self._logs and (log := self._attempt(path, self._open_log, path)):
                self._logs[path] = log

    def open_writers(self, node: int, info: RecordingInfo) -> None:
        for path in self._writer_paths[node]:
            if writer := self._attempt(path, open_writer, path, info, self._force):
                self._writers[node][path] = writer

    def append(self, packet: Packet) -> None:
        for path, log in self._logs.items():
            self._attempt(path, log.append, packet)

    def write(self, node: int, item: Item) -> None:
        for path, writer in self._writers[node].items():
            self._attempt(path, writer.write, item)

    def sync(self) -> None:
        for path, log in self._logs.items():
            self._attempt(path, log.sync)

    def close(self) -> None:
        self.sync()
        for log in self._logs.values():
            log.close()
        for writers in self._writers:
            for path, writer in writers.items():
                self.remarks += [f"{path}: {remark}" for remark in self._attempt(path, writer.close) or ()]

    def _open_log(self, path: Path) -> PacketLog:
        # Again, since another recording may have taken the name while this one waited to start.
        check_output(path, self._force)
        return PacketLog(path)

    def _attempt(self, path: Path, action: Callable[..., Any], *arguments: Any) -> Any:
        if path not in self.failures:
            try:
                return action(*arguments)
            except Exception as error:
                self.failures[path] = f"cannot write {path}: {getattr(error, 'strerror', None) or error}"
        return None
