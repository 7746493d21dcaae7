"""A sampling profiler for the Python functions on an emulated board. It costs the board nothing."""

from collections import Counter

import numpy as np
from rp2040py.memory_map import RAM_START_ADDRESS

from host_tools.emulator.board import EmulatedBoard

# Not a round number, so that it keeps in step with nothing on the board.
_PERIOD_NS = 37_013
_STACK_WORDS = 256
_LARGEST_FRAME_WORDS = 128

_LIST_FUNCTIONS = """
for module in __import__("sys").modules.values():
    for name, value in module.__dict__.items():
        for member, function in value.__dict__.items() if isinstance(value, type) else [("", value)]:
            if type(function) is type(lambda: 0):
                print(id(function), name + "." + member if member else name)
"""


class Profiler:
    """Looks now and then for the innermost frame of MicroPython's interpreter.

    A frame starts with its function, its instruction pointer and its stack pointer, which points
    into the frame itself. The C stack holds the address of every frame that is running.
    """

    def __init__(self, board: EmulatedBoard) -> None:
        self._board = board
        twin = EmulatedBoard(board.board, firmware=False)
        self._function_type, self._heap_start = twin.evaluate("(id(type(lambda: 0)), id([]))")
        self._ram = np.frombuffer(board.mcu.sram, np.uint32)
        # By (function's address, what the CPU was doing for it).
        self._counts: Counter[tuple[int, str]] = Counter()
        self._samples = 0
        self._alarm = board.mcu.clock.create_alarm(self._sample)

    def switch(self, on: bool) -> None:
        if on:
            self._alarm.schedule(_PERIOD_NS)
        else:
            self._alarm.cancel()

    def shares(self) -> dict[str, float]:
        """Each function's own share of the time, largest first. Interrupts the board's program."""
        lines = self._board.run(_LIST_FUNCTIONS).splitlines()
        names = {int(address): name for address, name in map(str.split, lines)}
        shares: Counter[str] = Counter()
        for (address, activity), count in self._counts.items():
            shares[names.get(address, "other") + activity] += count
        return {name: count / self._samples for name, count in shares.most_common()}

    def _sample(self) -> None:
        self._alarm.schedule(_PERIOD_NS)
        self._samples += 1
        core = self._board.mcu.core
        if not core.waiting:
            in_heap = core.pc >= self._heap_start
            activity = " (machine code)" if in_heap else " (in an interrupt)" if core.ipsr else ""
            self._counts[self._running_function(core.sp), activity] += 1

    def _running_function(self, stack_pointer: int) -> int:
        ram, top = self._ram, (stack_pointer - RAM_START_ADDRESS) // 4
        for address in ram[top : top + _STACK_WORDS].tolist():
            frame = (address - RAM_START_ADDRESS) // 4
            if 0 <= frame < len(ram) - 2 and 0 < int(ram[frame + 2]) - address < 4 * _LARGEST_FRAME_WORDS:
                function = (int(ram[frame]) - RAM_START_ADDRESS) // 4
                if 0 <= function < len(ram) and ram[function] == self._function_type:
                    return int(ram[frame])
        return 0
