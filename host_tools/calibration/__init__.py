"""Fits a detector's settings to a recording of one subject."""
