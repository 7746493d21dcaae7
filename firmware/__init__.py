"""The node: settings, state machine, pipeline, filters, detectors and closed loop."""

VERSION = "0.1.0"
