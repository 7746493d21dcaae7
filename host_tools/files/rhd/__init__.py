"""Intan's .rhd, in its single-file form.

neo, which reads it too, refuses a file that is cut off, has a gap or holds a temperature.
"""
