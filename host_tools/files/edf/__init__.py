"""EDF+ and its 24-bit twin BDF+.

The libraries for them write a file in one go, drop annotations that do not fit, and join the parts of a
discontinuous file without a word. A live recording needs the opposite, so both directions are done here.
"""
