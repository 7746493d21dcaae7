"""The CLI, with time for an emulated radio to start: that takes far longer than on a board."""

from host_tools.cli import main
from host_tools.flash import install

if __name__ == "__main__":
    install._REAPPEAR_TIMEOUT_S = 300
    main()
