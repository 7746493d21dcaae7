"""The node's power states. docs/power.md explains them."""

# state: {input: next state}. An input that a state does not list leaves it as it is, but for
# `start`, which is then refused. The pins' inputs are levels, which are repeated while they hold.
TRANSITIONS = {
    "idle": {
        "start": "recording",
        "error": "fault",
        "magnet": "programming",
        "charging": "charging",
        "low-battery": "low-battery",
    },
    "recording": {
        "start": "recording",
        "stop": "idle",
        "error": "fault",
        "magnet": "programming",
        "charging": "charging",
        "low-battery": "low-battery",
    },
    "programming": {"no-magnet": "idle", "charging": "charging", "low-battery": "low-battery"},
    "low-battery": {"no-low-battery": "idle", "charging": "charging"},
    "charging": {"no-charging": "idle"},
    "fault": {
        "start": "recording",
        "configure": "idle",
        "magnet": "programming",
        "charging": "charging",
        "low-battery": "low-battery",
    },
}

_REMEDIES = {
    "programming": "take the magnet away",
    "low-battery": "charge it",
    "charging": "unplug the charger",
}


def after(state: str, given: str) -> str:
    """The next state. Raises ValueError for a `start` that this state refuses."""
    if given == "start" and given not in TRANSITIONS[state]:
        raise ValueError("the node does not record in its %s state; %s" % (state, _REMEDIES[state]))
    return TRANSITIONS[state].get(given, state)
