from array import array

import pytest

from host_tools.simulator.viper import Kernel
from tests.support.unix_port import run_micropython

KERNELS = """
def wrapped_product(a: int, b: int) -> int:
    return a * b

def logical_shift(a: int, count: int) -> int:
    return int(uint(a) >> count)

def load(words: ptr16, index: int) -> int:
    return words[index]

def mix(words: ptr16, out: ptr8, count: int) -> int:
    total = 0
    for index in range(count):
        value = (words[index] ^ 0x8000) - 0x8000
        total += value // 7 + (value >> 2) + value % 5
        out[index] = total
    return total + int(load(words, 0))

def through_an_object(buffer, value: int) -> int:
    words = ptr16(buffer)
    words[0] = value
    return words[0]
""".replace("def ", "@viper\ndef ")


@pytest.fixture(scope="module")
def kernels(tmp_path_factory):
    path = tmp_path_factory.mktemp("viper") / "kernels.py"
    path.write_text("from __future__ import annotations\n" + KERNELS)
    namespace = {"viper": Kernel}
    exec(compile(path.read_text(), path, "exec"), namespace)
    return namespace


def test_integers_wrap_at_32_bits(kernels):
    assert kernels["wrapped_product"](70_000, 70_000) == 70_000**2 - 2**32
    assert kernels["wrapped_product"](2**30, 2) == -(2**31)
    assert kernels["logical_shift"](-1, 4) == 0x0FFFFFFF


def test_ptr16_loads_unsigned_and_stores_truncate(kernels):
    words = array("h", [-2])
    assert kernels["load"](words, 0) == 0xFFFE
    assert kernels["through_an_object"](words, 0x18001) == 0x8001
    assert words[0] == -0x7FFF


def test_what_a_board_would_do_in_silence_raises(kernels):
    for index in (-1, 1):
        with pytest.raises(IndexError):
            kernels["load"](array("h", [0]), index)
    with pytest.raises(ValueError, match="shift"):
        kernels["logical_shift"](1, 32)
    with pytest.raises(ValueError, match="misaligned"):
        kernels["load"](memoryview(bytearray(9))[1:], 0)


@pytest.mark.unix_port
def test_a_translated_kernel_agrees_with_real_viper(kernels):
    words, out = array("h", range(-32768, 32767, 997)), bytearray(66)
    script = KERNELS.replace("@viper", "@micropython.viper") + (
        f"from array import array\nout = bytearray(66)\nprint(mix({words!r}, out, 66), list(out))"
    )
    assert run_micropython(script).strip() == f"{kernels['mix'](words, out, 66)} {list(out)}"
