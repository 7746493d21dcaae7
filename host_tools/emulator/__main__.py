"""Downloads the stock MicroPython images that the emulator boots, unless they are cached."""

import sys

from host_tools.emulator import images
from host_tools.errors import NeurotapError

try:
    for board in images.BOARD_NAMES:
        print(images.board_spec(board).image)
except NeurotapError as error:
    sys.exit(str(error))
