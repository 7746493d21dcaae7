import numpy as np
import pytest

pytestmark = pytest.mark.emulator

PROBE = """
import machine, rp2

@micropython.asm_thumb
def count_down(r0):
    label(again)
    sub(r0, 1)
    bne(again)

@rp2.asm_pio(sideset_init=rp2.PIO.OUT_LOW, fifo_join=rp2.PIO.JOIN_TX)
def pulses():
    pull().side(0)
    mov(x, osr).side(0)
    label("high")
    jmp(x_dec, "high").side(1)[1]

def pulser():
    return rp2.StateMachine(0, pulses, freq=25_000_000, sideset_base=machine.Pin(3))
"""

ECHO = """
import network, socket, time
wlan = network.WLAN()
wlan.active(True)
wlan.connect("RP2040PY-GUEST", "any password")
while not wlan.isconnected():
    time.sleep_ms(10)
listener = socket.socket()
listener.bind(("0.0.0.0", 7))
listener.listen(1)
"""


def make_board(*arguments, **options):
    from host_tools.emulator.board import EmulatedBoard

    return EmulatedBoard(*arguments, firmware=False, **options)


@pytest.fixture
def board():
    board = make_board(modules={"probe": PROBE})
    board.run("import probe")
    return board


def test_an_exception_comes_back_with_its_traceback_and_the_board_goes_on(board):
    from host_tools.emulator.cpu import EmulatorError

    with pytest.raises(EmulatorError, match=r"(?s)before.*ZeroDivisionError"):
        board.run("print('before'); 1 // 0")
    assert board.evaluate("[1 + 1, 'two']") == [2, "two"]


def test_buffers_go_both_ways(board):
    samples = np.arange(-500, 500, dtype=np.int16)
    board.put("data", samples)
    assert board.evaluate("sum(data)") == sum(samples.tobytes())
    board.run("from array import array; words = array('h', [1, -2, 3])")
    assert np.frombuffer(board.get("words"), np.int16).tolist() == [1, -2, 3]


def test_a_loop_costs_the_three_cycles_a_turn_that_arm_documents(board):
    board.cycles("probe.count_down(1)")
    extra = board.cycles("probe.count_down(11_000)") - board.cycles("probe.count_down(1_000)")
    assert extra == pytest.approx(30_000, abs=100)


def test_pio_edges_are_exact_while_the_cpu_sleeps(board):
    turns = [0, 1, 2, 7, 100_000, 3, 3, 3]
    board.run(f"machine = probe.pulser()\nfor turns in {turns}: machine.put(turns)")
    edges = []
    board.watch(3, lambda level: edges.append(board.now_ns))
    busy_cycles = board.busy_cycles
    board.run("machine.active(1); import time; time.sleep_ms(200)")
    assert np.diff(edges)[::2].tolist() == [80 * (count + 1) for count in turns]
    assert set(np.diff(edges)[1::2]) == {80}
    assert board.busy_cycles - busy_cycles < 1_000_000


def test_main_runs_after_a_reset_and_stops_at_ctrl_c():
    main = b"import machine, time\nmachine.Pin(5, machine.Pin.OUT, value=1)\nwhile True: time.sleep(1)"
    board = make_board(files={"main.py": main})
    for restart in (lambda: None, board.reset, lambda: board.soft_reset(run_main=True)):
        restart()
        assert board.run_until(lambda: board.level(5), 1)
        board.run_for(0.05)
        assert b"KeyboardInterrupt" in board.interrupt()
        board.run("machine.Pin(5).off()")
        assert not board.level(5)


def test_files_written_on_the_board_can_be_read_from_outside():
    board = make_board(files={"folder/given": b"abc"})
    board.run("with open('made', 'w') as file: file.write(open('folder/given').read() * 2)")
    assert board.files() == {"folder/given": b"abc", "made": b"abcabc"}


def test_the_pico_w_is_reached_over_tcp_without_any_real_socket(monkeypatch):
    from host_tools.emulator.transports import WifiTransport

    board = make_board("pico-w")
    monkeypatch.setattr("socket.socket", lambda *_, **__: pytest.fail("a real socket was opened"))
    board.run(ECHO)
    board.begin("peer = listener.accept()[0]\nwhile True: peer.write(peer.recv(500))")
    transport = WifiTransport(board, board.access_point, 7)
    transport.open()
    sent, received = bytes(range(250)) * 8, b""
    transport.write(sent)
    while len(received) < len(sent) and (data := transport.read(1.0)):
        received += data
    assert received == sent
