"""Executes plain Thumb instructions at native speed, charging the cycles that rp2040py charges.

Nearly all of MicroPython's time goes into arithmetic, branches and memory, which need nothing but
the registers and a few arrays. `execute` runs those, and stops at anything else (a peripheral, an
exception return, sleep) so that rp2040py can do it. The encodings are those of the ARMv6-M
Architecture Reference Manual, chapter A5. A test runs both cores and compares cycles and memory.
"""

from typing import Any

import numba
import numpy as np

# Why `execute` returned.
BUDGET_SPENT, DECLINED, UNALIGNED = 0, 1, 2
# Bits of the status word, beside the N, Z, C and V flags at its top.
INTERRUPTS_MASKED, EVENT, INTERRUPT_WAITS = 1, 2, 4

_WORD = 0xFFFFFFFF
_SP, _LR, _PC = 13, 14, 15
_FLASH, _RAM, _USB_RAM, _SIO = 0x10000000, 0x20000000, 0x50100000, 0xD0000000
# Below this offset, a write to the USB RAM starts a transfer.
_USB_BUFFERS = 0x100
_PRIMASK = 0x10

# The divider and the spin locks are in every dictionary lookup and allocation, so they live here.
_DIVIDEND, _DIVISOR, _QUOTIENT, _REMAINDER, _DIVIDER_STATUS, _LOCKS = range(6)

# Reference counting the arrays at every call would cost more than the instructions do.
_compiled: Any = numba.njit(cache=True, _nrt=False)  # type: ignore[call-overload]


def new_sio_state() -> Any:
    return np.array([0, 1, 0, 0, 0, 0], np.int64)


@_compiled
def _signed(value: int, bits: int) -> int:
    sign = 1 << (bits - 1)
    return ((value & (2 * sign - 1)) ^ sign) - sign


@_compiled
def _read(memory: Any, offset: int, size: int) -> int:
    value = np.int64(memory[np.uint64(offset)])
    if size > 1:
        value |= np.int64(memory[np.uint64(offset + 1)]) << 8
    if size > 2:
        value |= np.int64(memory[np.uint64(offset + 2)]) << 16 | np.int64(memory[np.uint64(offset + 3)]) << 24
    return int(value)


@_compiled
def _load(ram: Any, flash: Any, rom: Any, usb_ram: Any, address: int, size: int) -> int:
    """-1 if the address is not plain memory."""
    if 0 <= address - _RAM < len(ram):
        return _read(ram, address - _RAM, size)
    if 0 <= address - _FLASH < len(flash):
        return _read(flash, address - _FLASH, size)
    if address < len(rom):
        return _read(rom, address, size)
    if 0 <= address - _USB_RAM < len(usb_ram):
        return _read(usb_ram, address - _USB_RAM, size)
    return -1


@_compiled
def _store(ram: Any, usb_ram: Any, address: int, size: int, value: int) -> bool:
    if 0 <= address - _RAM < len(ram):
        for byte in range(size):
            ram[np.uint64(address - _RAM + byte)] = value >> 8 * byte
    elif _USB_BUFFERS <= address - _USB_RAM < len(usb_ram):
        for byte in range(size):
            usb_ram[np.uint64(address - _USB_RAM + byte)] = value >> 8 * byte
    else:
        return False
    return True


@_compiled
def _load_sio(sio: Any, offset: int) -> int:
    if offset == 0:  # CPUID
        return 0
    if 0x100 <= offset < 0x180:
        lock = 1 << (offset - 0x100 >> 2)
        won = lock & ~sio[_LOCKS]
        sio[_LOCKS] |= lock
        return won
    if 0x60 <= offset < 0x70:
        return sio[_DIVISOR if offset & 4 else _DIVIDEND]
    if 0x70 <= offset <= 0x78:
        value = sio[_QUOTIENT + (offset - 0x70 >> 2)]
        if offset == 0x70:
            sio[_DIVIDER_STATUS] &= 1  # reading the quotient clears the dirty flag
        return value
    return -1


@_compiled
def _store_sio(sio: Any, offset: int, value: int) -> bool:
    if 0x100 <= offset < 0x180:
        sio[_LOCKS] &= ~(1 << (offset - 0x100 >> 2))
        return True
    if 0x60 <= offset < 0x70:
        sio[_DIVISOR if offset & 4 else _DIVIDEND] = value
        dividend, divisor = sio[_DIVIDEND], sio[_DIVISOR]
        if offset & 8:
            dividend, divisor = _signed(dividend, 32), _signed(divisor, 32)
        if divisor == 0:
            quotient = 1 if dividend < 0 else -1
        else:
            quotient = abs(dividend) // abs(divisor) * (1 if (dividend < 0) == (divisor < 0) else -1)
        sio[_QUOTIENT], sio[_REMAINDER] = quotient & _WORD, (dividend - quotient * divisor) & _WORD
    elif offset == 0x70 or offset == 0x74:
        sio[_QUOTIENT + (offset - 0x70 >> 2)] = value
    else:
        return False
    sio[_DIVIDER_STATUS] = 3
    return True


@_compiled
def _add(left: int, right: int, carry: int) -> tuple[int, int, int]:
    """The sum, and the C and V flags."""
    total = left + right + carry
    result = total & _WORD
    return result, total >> 32, ((left ^ result) & (right ^ result)) >> 31


@_compiled
def _shift(kind: int, value: int, count: int, carry: int) -> tuple[int, int]:
    """The result and the C flag. `kind` is 0 for LSL, 1 for LSR, 2 for ASR and 3 for ROR."""
    if count == 0:
        return value, carry
    if kind == 3:
        result = (value >> (count & 31) | value << (32 - (count & 31))) & _WORD
        return result, result >> 31
    count = min(count, 33)
    if kind == 0:
        return value << count & _WORD, value << count >> 32 & 1
    if kind == 2:
        value = _signed(value, 32)
    return value >> count & _WORD, value >> (count - 1) & 1


@_compiled
def _holds(condition: int, n: int, z: int, c: int, v: int) -> bool:
    even = (z, c, n, v, c & ~z, 1 ^ n ^ v, (1 ^ n ^ v) & ~z)[condition >> 1]
    return even != condition & 1


@_compiled
def _transfer(op: int, r: Any, pc: int) -> tuple[int, int, int, bool, bool]:
    """Decode a single load or store: its address, size and register, whether it loads, and is signed."""
    group, base, offset = op >> 12, np.int64(r[op >> 3 & 7]), op >> 6 & 31
    loads = op & 0x800 != 0
    if group == 4:
        return (pc + 4 & ~3) + 4 * (op & 255), 4, op >> 8 & 7, True, False
    if group == 5:
        kind = op >> 9 & 7
        size = (4, 2, 1, 1, 4, 2, 1, 2)[kind]
        return int(base + np.int64(r[op >> 6 & 7]) & _WORD), size, op & 7, kind > 2, kind & 3 == 3
    if group == 9:
        return int(np.int64(r[_SP]) + 4 * (op & 255)), 4, op >> 8 & 7, loads, False
    size = 4 if group == 6 else 1 if group == 7 else 2
    return int(base + size * offset & _WORD), size, op & 7, loads, False


@_compiled
def _transfer_many(op: int, r: Any, ram: Any, flash: Any, rom: Any, usb_ram: Any) -> tuple[int, int]:
    """PUSH, POP, STM or LDM. Returns the cycles (0 if declined), and the popped PC or -1."""
    loads, on_stack = op & 0x800 != 0, op >> 12 == 0xB
    base = _SP if on_stack else op >> 8 & 7
    extra = op >> 8 & 1 if on_stack else 0
    count = 0
    for index in range(8):
        count += op >> index & 1
    size = 4 * (count + extra)
    first = np.int64(r[base]) - (size if on_stack and not loads else 0)
    in_flash = loads and 0 <= first - _FLASH <= len(flash) - size
    if first & 3 or not (in_flash or 0 <= first - _RAM <= len(ram) - size):
        return 0, -1
    target = _load(ram, flash, rom, usb_ram, first + 4 * count, 4) if loads and extra else -1
    if target >> 28 == 0xF:
        return 0, -1  # the return from an exception
    address = first
    for index in range(8):
        if op >> index & 1:
            if loads:
                r[index] = _load(ram, flash, rom, usb_ram, address, 4)
            else:
                _store(ram, usb_ram, address, 4, np.int64(r[index]))
            address += 4
    if extra and not loads:
        _store(ram, usb_ram, address, 4, np.int64(r[_LR]))
    if on_stack or not op >> base & 1:
        r[base] = first if on_stack and not loads else first + size
    return 1 + count + (2 if target >= 0 else 0), target


@_compiled
def _compute(kind: int, left: int, right: int, c: int, v: int) -> tuple[int, int, int]:
    """The data-processing instructions on two low registers: the result, and the C and V flags."""
    if kind == 0 or kind == 8:  # AND, TST
        return left & right, c, v
    if kind == 1:
        return left ^ right, c, v
    if kind <= 4 or kind == 7:
        result, c = _shift(3 if kind == 7 else kind - 2, left, right & 255, c)
        return result, c, v
    if kind == 5 or kind == 11:  # ADC, CMN
        return _add(left, right, c if kind == 5 else 0)
    if kind <= 10:  # SBC, RSB, CMP
        if kind == 9:
            left = 0
        return _add(left, right ^ _WORD, c if kind == 6 else 1)
    if kind == 12:
        return left | right, c, v
    if kind == 13:
        return left * right & _WORD, c, v
    return (left if kind == 14 else _WORD) & ~right, c, v  # BIC, MVN


@_compiled
def _rearrange(op: int, value: int) -> int:
    """SXTH, SXTB, UXTH, UXTB, REV, REV16 or REVSH."""
    kind = op >> 6 & 3
    if not op & 0x800:
        bits = 8 if kind & 1 else 16
        return value & (1 << bits) - 1 if kind & 2 else _signed(value, bits)
    swapped = (value & 0x00FF00FF) << 8 | (value >> 8 & 0x00FF00FF)
    if kind == 0:
        return swapped << 16 | swapped >> 16
    return swapped if kind == 1 else _signed(swapped, 16)


@_compiled
def execute(
    r: Any, ram: Any, flash: Any, rom: Any, usb_ram: Any, sio: Any, status: int, budget_cycles: float
) -> tuple[int, int, int]:
    """Run one instruction, and more until the budget is spent. Returns cycles, status and why it stopped."""
    n, z, c, v = status >> 31 & 1, status >> 30 & 1, status >> 29 & 1, status >> 28 & 1
    status &= 0xFF
    pc = np.int64(r[_PC]) & ~1
    cycles = 0
    stop = DECLINED
    while True:
        op = _load(ram, flash, rom, usb_ram, pc, 2)
        if op < 0:
            break
        following, cost = pc + 2, 1
        result = -1  # if set, N and Z follow from it
        low, middle = op & 7, op >> 3 & 7
        if op < 0x1800:  # shift by a constant
            count = op >> 6 & 31
            result, c = _shift(op >> 11, np.int64(r[middle]), count if count or op < 0x800 else 32, c)
            r[low] = result
        elif op < 0x2000:  # add or subtract a register or three bits
            right = op >> 6 & 7 if op & 0x400 else np.int64(r[op >> 6 & 7])
            subtracts = op >> 9 & 1
            result, c, v = _add(np.int64(r[middle]), right ^ _WORD * subtracts, subtracts)
            r[low] = result
        elif op < 0x4000:  # MOV, CMP, ADD or SUB with eight bits
            kind, register = op >> 11 & 3, op >> 8 & 7
            result = op & 255
            if kind:
                result, c, v = _add(np.int64(r[register]), result ^ _WORD * (kind & 1), kind & 1)
            if kind != 1:
                r[register] = result
        elif op < 0x4400:
            kind = op >> 6 & 15
            result, c, v = _compute(kind, np.int64(r[low]), np.int64(r[middle]), c, v)
            if kind != 8 and kind != 10 and kind != 11:
                r[low] = result
        elif op < 0x4800:  # ADD, CMP, MOV, BX or BLX with any registers
            kind, register, source = op >> 8 & 3, op >> 4 & 8 | low, op >> 3 & 15
            left = pc + 4 if register == _PC else np.int64(r[register])
            right = pc + 4 if source == _PC else np.int64(r[source])
            if kind == 1:
                result, c, v = _add(left, right ^ _WORD, 1)
            elif kind == 3:
                if right >> 28 == 0xF:
                    break
                if op & 0x80:
                    r[_LR] = following | 1
                following, cost = right & ~1, 2
            else:
                value = (right if kind else left + right) & _WORD
                if register == _PC:
                    following, cost = value & ~1, 2
                else:
                    r[register] = value & ~3 if register == _SP else value
        elif op < 0xA000:
            address, size, register, loads, is_signed = _transfer(op, r, pc)
            if address & size - 1:
                # Only for code in RAM, as ours is: rp2040py's radio hands the stock driver misaligned events.
                stop = UNALIGNED if pc >= _RAM else DECLINED
                break
            in_sio = address >> 28 == _SIO >> 28 and size == 4
            if loads:
                value = (
                    _load_sio(sio, address - _SIO)
                    if in_sio
                    else _load(ram, flash, rom, usb_ram, address, size)
                )
                if value < 0:
                    break
                r[register] = _signed(value, 8 * size) if is_signed else value
            elif in_sio:
                if not _store_sio(sio, address - _SIO, np.int64(r[register])):
                    break
            elif not _store(ram, usb_ram, address, size, np.int64(r[register])):
                break
            cost = 1 if in_sio else 2
        elif op < 0xB000:  # an address from SP or PC
            r[op >> 8 & 7] = (np.int64(r[_SP]) if op & 0x800 else pc + 4 & ~3) + 4 * (op & 255)
        elif op < 0xB100:
            r[_SP] = np.int64(r[_SP]) + (-4 if op & 0x80 else 4) * (op & 127)
        elif op & 0xF600 == 0xB400 or op >> 12 == 0xC:
            cost, target = _transfer_many(op, r, ram, flash, rom, usb_ram)
            if not cost:
                break
            if target >= 0:
                following = target & ~1
        elif op & 0xF700 == 0xB200 and op >> 6 != 0x2EA:
            r[low] = _rearrange(op, np.int64(r[middle]))
        elif op == 0xB672:  # CPSID
            status |= INTERRUPTS_MASKED
        elif op == 0xBF40:  # SEV
            status |= EVENT
        elif 0xD000 <= op < 0xDE00:
            if _holds(op >> 8 & 15, n, z, c, v):
                following, cost = pc + 4 + 2 * _signed(op, 8), 2
        elif op >> 11 == 0x1C:
            following, cost = pc + 4 + 2 * _signed(op, 11), 2
        elif op >> 11 == 0x1E:
            second = _load(ram, flash, rom, usb_ram, pc + 2, 2)
            following, cost = pc + 4, 3
            if second & 0xD000 == 0xD000:  # BL
                sign = op >> 10 & 1
                high = sign << 2 | (1 ^ sign ^ second >> 13 & 1) << 1 | (1 ^ sign ^ second >> 11 & 1)
                r[_LR] = following | 1
                following += 2 * _signed(high << 21 | (op & 0x3FF) << 11 | second & 0x7FF, 24)
            elif op == 0xF3EF and second & 255 == _PRIMASK:  # MRS
                r[second >> 8 & 15] = status & INTERRUPTS_MASKED
            elif op >> 4 == 0xF38 and second & 255 == _PRIMASK and not status & INTERRUPT_WAITS:  # MSR
                status = int(status & ~INTERRUPTS_MASKED | r[op & 15] & 1)
            elif op != 0xF3BF:  # barriers have nothing to wait for
                break
        elif op != 0xBF00:  # NOP
            break
        if result >= 0:
            n, z = result >> 31, int(result == 0)
        pc = following
        cycles += cost
        if cycles >= budget_cycles:
            stop = BUDGET_SPENT
            break
    r[_PC] = pc
    return cycles, status | n << 31 | z << 30 | c << 29 | v << 28, stop
