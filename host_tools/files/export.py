"""Copies a recording from a reader to a writer."""

from collections.abc import Callable, Iterator

from host_tools.files import Reader
from host_tools.files.staging import StagedWriter
from host_tools.model import Block, Event, Gap, Item


def items_with_progress(reader: Reader, on_progress: Callable[[float], None]) -> Iterator[Item]:
    """The reader's items. `on_progress` is told how many seconds of the recording have passed."""
    streams = reader.info.streams
    rate_hz = streams[0].rate_hz if streams else 0
    for item in reader.items():
        yield item
        if isinstance(item, Block | Gap) and item.stream == 0:
            on_progress((item.first_index + item.frames) / rate_hz)
        elif isinstance(item, Event) and not streams:
            on_progress(float(item.onset_s))


def export(reader: Reader, writer: StagedWriter, on_progress: Callable[[float], None]) -> list[str]:
    """Returns what the writer could not keep. After a failure, nothing of the output remains."""
    try:
        for item in items_with_progress(reader, on_progress):
            writer.write(item)
        return writer.close()
    finally:
        writer.discard()
