"""The fast core against rp2040py's, with which it shares no code."""

import numpy as np
import pytest

pytestmark = pytest.mark.emulator

WORKLOAD = """
import binascii, gc, hashlib, machine, time
ticks = []
timer = machine.Timer(freq=2000, callback=lambda _: ticks.append(time.ticks_us()))
print(7**40 // 11**9, -1234567 // 89, 2.5**1.7, sorted({"b": 1, "a": 2}))
print(binascii.crc32(hashlib.sha256(bytes(range(200))).digest()))
gc.collect()
time.sleep_ms(2)
timer.deinit()
print(ticks)
"""


def test_both_cores_run_micropython_to_the_same_cycle_and_memory():
    from host_tools.emulator.board import EmulatedBoard
    from host_tools.emulator.cpu import ReferenceCpu

    class ReferenceBoard(EmulatedBoard):
        cpu_class = ReferenceCpu

    fast, reference = EmulatedBoard(firmware=False), ReferenceBoard(firmware=False)
    output = fast.run(WORKLOAD)
    assert output.startswith(f"{7**40 // 11**9} {-1234567 // 89} ")
    assert output == reference.run(WORKLOAD)
    assert (fast.now_ns, fast.busy_cycles) == (reference.now_ns, reference.busy_cycles)
    assert fast.mcu.sram == reference.mcu.sram


def is_unpredictable(opcode):
    """Among the instructions on high registers."""
    kind, destination, source = opcode >> 8 & 3, opcode >> 4 & 8 | opcode & 7, opcode >> 3 & 15
    if kind == 3:
        return opcode & 7 or (source >= 14 and opcode & 0x80) or source == 15
    return kind == 1 and 15 in (destination, source)


def test_every_short_instruction_does_what_rp2040py_does():
    from rp2040py.rp2040 import RP2040

    from host_tools.emulator import thumb

    mcu = RP2040()
    core, start = mcu.core, 0x2000_0000
    random = np.random.default_rng(1)
    memory = random.integers(0, 0xE0, 4096, np.uint8)
    their_registers, their_ram = np.asarray(core.registers), np.frombuffer(mcu.sram, np.uint8)[:4096]
    nothing = np.zeros(0, np.uint8)
    compared = 0
    for opcode in range(0xE800):
        registers = random.integers(0, 1 << 32, 16, np.uint32)
        if 0x5000 <= opcode < 0x9000 or opcode >> 12 == 0xC:
            registers[:8] = start + 1024 + registers[:8] % 64 * 4
            if opcode < 0x6000:
                registers[opcode >> 6 & 7] = 12
        elif opcode >> 10 == 0x10 and opcode >> 6 & 15 in (2, 3, 4, 7):
            # rp2040py gets the carry wrong after a shift by 0 or by more than 32.
            registers[opcode >> 3 & 7] = random.integers(1, 32)
        elif opcode >> 10 == 0x11 and is_unpredictable(opcode):
            continue
        registers[13], registers[15] = start + 2048, start
        ram = memory.copy()
        ram[:2] = opcode & 255, opcode >> 8
        their_registers[:], their_ram[:] = registers, ram
        core.apsr = flags = int(random.integers(16)) << 28
        cycles, status, stop = thumb.execute(
            registers, ram, nothing, nothing, nothing, thumb.new_sio_state(), flags, 0.0
        )
        if stop == thumb.BUDGET_SPENT:
            assert cycles == core.execute_instruction(), hex(opcode)
            assert status >> 28 == core.apsr >> 28, hex(opcode)
            assert (registers == their_registers).all() and (ram == their_ram).all(), hex(opcode)
            compared += 1
    assert compared > 55_000


def test_an_unaligned_access_faults_as_on_the_chip():
    from host_tools.emulator.board import EmulatedBoard
    from host_tools.emulator.cpu import EmulatorError

    source = "@micropython.viper\ndef read(data) -> int:\n    return ptr32(data)[0]"
    board = EmulatedBoard(firmware=False, modules={"probe": source})
    assert board.run("import probe; print(probe.read(bytearray(b'\\5\\0\\0\\0')))") == "5\n"
    with pytest.raises(EmulatorError, match="unaligned"):
        board.run("probe.read(memoryview(bytearray(8))[1:])")
