"""The laptop side: command line, receiver, files, analysis and simulator. CPython only."""
