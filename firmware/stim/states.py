"""The stimulation state machine, as one table."""

DISARMED = "disarmed"
SENSING = "sensing"
STIMULATING = "stimulating"
RECOVERING = "recovering"
REFRACTORY = "refractory"
LOCKED_OUT = "locked-out"
FAULT = "fault"

ARM = "arm"
DISARM = "disarm"
TRIGGER = "trigger"
TRAIN_OVER = "train-over"
TIME_UP = "time-up"
LIMIT = "limit"
RELEASE = "release"
FAIL = "fail"
CLEAR = "clear"

# state: {input: next state}. An input that is not listed is refused, and changes nothing.
TABLE = {
    DISARMED: {ARM: SENSING},
    SENSING: {TRIGGER: STIMULATING, LIMIT: LOCKED_OUT, DISARM: DISARMED, FAIL: FAULT},
    STIMULATING: {TRAIN_OVER: RECOVERING, DISARM: DISARMED, FAIL: FAULT},
    RECOVERING: {TIME_UP: REFRACTORY, DISARM: DISARMED, FAIL: FAULT},
    REFRACTORY: {TIME_UP: SENSING, DISARM: DISARMED, FAIL: FAULT},
    LOCKED_OUT: {RELEASE: SENSING, DISARM: DISARMED, FAIL: FAULT},
    FAULT: {CLEAR: DISARMED},
}


class Machine:
    def __init__(self) -> None:
        self.state = DISARMED
        # Why the node is disarmed, locked out or at fault.
        self.reason: str | None = "boot"

    def take(self, happening: str, reason: "str | None" = None) -> bool:
        """Follow the table. False if it refuses this input."""
        following = TABLE[self.state].get(happening)
        if following is None:
            return False
        self.state, self.reason = following, reason
        return True

    def is_armed(self) -> bool:
        return DISARM in TABLE[self.state]
