"""Puts an emulated board's console on a loopback socket, for programs that want a serial port."""

import select
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
_SLICE_S = 0.002


def run_against(board, *arguments, python=sys.executable, cwd=ROOT):
    """Run `python -m ...` with PORT as the board's address, and the board beside it until it ends."""
    with (
        socket.create_server(("127.0.0.1", 0)) as listener,
        tempfile.TemporaryFile("w+") as stdout,
        tempfile.TemporaryFile("w+") as stderr,
    ):
        port = f"socket://127.0.0.1:{listener.getsockname()[1]}"
        command = [python, "-m", *(port if argument == "PORT" else str(argument) for argument in arguments)]
        process = subprocess.Popen(command, cwd=cwd, stdout=stdout, stderr=stderr)
        try:
            _serve(board, listener, process)
        finally:
            process.kill()
        stdout.seek(0), stderr.seek(0)
        return subprocess.CompletedProcess(command, process.wait(), stdout.read(), stderr.read())


def _serve(board, listener, process):
    peer = None
    while process.poll() is None:
        started_s, board_s = time.monotonic(), board.now_s
        board.run_until(lambda: board.console.received, _SLICE_S)
        # The board may fall behind the wall clock, but must not run ahead of the program's timeouts.
        ahead_s = (board.now_s - board_s) - (time.monotonic() - started_s)
        try:
            output = board.console.take()
            if peer and output:
                peer.sendall(output)
            if not select.select([peer or listener], [], [], max(0, ahead_s))[0]:
                continue
            if peer is None:
                peer = listener.accept()[0]
                peer.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            elif data := peer.recv(4096):
                board.console.write(data)
            else:
                raise ConnectionError
        except ConnectionError:
            peer.close()
            peer = None
    if peer:
        peer.close()
