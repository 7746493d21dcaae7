"""The state and the dose. They outlast every change of settings, and a fault and the dose outlast a reset."""

from micropython import const

from drivers.retained import RetainedWords
from firmware.stim import states
from firmware.stim.guard import Ledger

# One word is this tag plus the fault's place in _FAULTS, and the other the dose in µC. They also outlast
# `neurotap flash`, so a change of that layout needs another tag, and new faults go to the end.
_TAG = const(0x2E7A0100)
_FAULTS = (
    None, "exception", "magnet", "button", "low-battery", "charging", "compliance", "chip-lost", "overrun",
    "bad-data", "no-data", "stalled", "reset",
)  # fmt: skip


class History:
    def __init__(self, board_name: str) -> None:
        self.machine = states.Machine()
        self.ledger = Ledger()
        self.sham_ledger = Ledger()
        self._words = RetainedWords(board_name)
        tagged, dose_uc = self._words.read()
        if 0 <= tagged - _TAG < len(_FAULTS):
            # Nobody knows when in the last hour that was, so it counts as now.
            self.ledger.add(1000 * max(0, dose_uc))
            if tagged != _TAG:
                self.machine.state, self.machine.reason = states.FAULT, _FAULTS[tagged - _TAG]
        self.ledger.on_change = self.retain

    def retain(self) -> None:
        """Call it when the node is armed or disarmed, and when a fault is latched or cleared."""
        reason, fault = self.machine.reason, 0
        if self.machine.state == states.FAULT:
            fault = _FAULTS.index(reason if reason in _FAULTS else "exception")
        elif self.machine.is_armed():
            # Every orderly end overwrites this, so it is only read after a crash or the watchdog's bite.
            fault = _FAULTS.index("reset")
        self._words.write(_TAG + fault, min(0x3FFFFFFF, -(-self.ledger.most_nc() // 1000)))
