"""What authentication and strangers cost the node, on the emulated RP2040: python benchmarks/links.py"""

import hmac

from host_tools.emulator.board import EmulatedBoard
from host_tools.link.authentication import signed
from protocols import packets
from protocols.links import wire

KEY = bytes(range(32))
CPU_HZ = 125e6


def main() -> None:
    board = EmulatedBoard("pico")
    # With the node loaded, because a fuller heap makes every allocation slower.
    board.run("import gc, firmware.node\nfrom protocols import packets")

    def show_cycles(work: str, statement: str) -> None:
        board.run("gc.collect()")
        cycles = board.cycles(statement)
        print(f"{work:44}{cycles:9.0f} cycles {1000 * cycles / CPU_HZ:6.2f} ms")

    board.run(f"from protocols.links.gate import Gate, Hmac\ngate = Gate(Hmac({KEY!r}), b'rat')")
    transcript = bytes(16) + board.evaluate("gate._nonce") + b"rat"
    proof = bytes(16) + hmac.digest(KEY, b"host" + transcript, "sha256")
    session_key = hmac.digest(KEY, b"link" + transcript, "sha256")
    for work, call, packet in [
        ("answering a hello", "answer", packets.build(packets.HANDSHAKE, bytes(16), stream=wire.HELLO)),
        ("checking a proof", "answer", packets.build(packets.HANDSHAKE, proof, stream=wire.PROOF)),
        (
            "checking an acknowledgement's tag",
            "admits",
            signed(packets.build(packets.ACK, b"00"), 1, session_key),
        ),
    ]:
        board.run(f"packet = packets.Packet({packet!r})")
        show_cycles(work, f"gate.{call}(packet)")
    if board.evaluate("gate._counter") != 1:
        raise SystemExit("the gate did not admit the acknowledgement")
    board.run("parser = packets.Parser(48)\nrubbish = packets.SYNC * 80")
    show_cycles("passing over 160 bytes of sync words", "parser.feed(rubbish)")


if __name__ == "__main__":
    main()
