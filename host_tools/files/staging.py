"""Writes in a hidden folder and moves the result into place, so that a failure leaves things as they were."""

import os
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory

from host_tools.errors import InputError
from host_tools.files import Writer, check_destination
from host_tools.model import Item


class StagedWriter:
    def __init__(self, folder: Path, force: bool, make: Callable[[Path], Writer]) -> None:
        """`make` opens a writer in the folder it is given, whose contents end up in `folder`.

        The files that the writer creates at once replace others only by `force`.
        """
        self._folder = folder
        self._stage = TemporaryDirectory(
            prefix=".neurotap-", dir=folder if folder.is_dir() else folder.parent, ignore_cleanup_errors=True
        )
        try:
            self._writer = make(Path(self._stage.name))
            for _, destination in self._moves():
                if destination.exists():
                    check_destination(destination, force)
        except BaseException as error:
            self.discard()
            if isinstance(error, InputError):
                raise InputError(str(error).replace(self._stage.name, str(folder))) from error
            raise

    def write(self, item: Item) -> None:
        self._writer.write(item)

    def close(self) -> list[str]:
        with self._stage:
            remarks = self._writer.close()
            for staged, destination in self._moves():
                destination.parent.mkdir(parents=True, exist_ok=True)
                os.replace(staged, destination)
        return remarks

    def discard(self) -> None:
        self._stage.cleanup()

    def _moves(self) -> list[tuple[Path, Path]]:
        stage = Path(self._stage.name)
        return [(path, self._folder / path.relative_to(stage)) for path in stage.rglob("*") if path.is_file()]
