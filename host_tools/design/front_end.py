"""Turns `front_end.montage` into the channels and labels that a node takes."""

from typing import Any

from host_tools.errors import InputError


def expand(values: dict[str, Any]) -> dict[str, Any]:
    """A montage names inputs. `channels`, if given, picks among them. It replaces any `labels`."""
    if "montage" not in values:
        return values
    from host_tools.montages import load_montage

    values = dict(values)
    name = values.pop("montage")
    labels = load_montage(name)
    channels = values.setdefault("channels", sorted(labels))
    if isinstance(channels, int):
        channels = range(channels)
    if not isinstance(channels, list | range) or not all(isinstance(number, int) for number in channels):
        return values  # the node says what channels must be
    unnamed = next((number for number in channels if number not in labels), None)
    if unnamed is not None:
        raise InputError(
            f"front_end.channels includes input {unnamed}, but the montage {name} has no label for it; "
            f"set front_end.channels = off to record the {len(labels)} that it names"
        )
    if values["channels"] == list(range(len(labels))):
        values["channels"] = len(labels)
    aux = values.get("aux")
    aux_numbers = aux if isinstance(aux, list) else [1, 2, 3][: aux if isinstance(aux, int) else 0]
    aux_labels = [f"A-AUX{number}" for number in aux_numbers]
    return values | {"labels": [labels[number] for number in channels] + aux_labels}
