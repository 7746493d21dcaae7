"""Streams from a node, emulated or real, and measures what that costs it. See docs/performance.md."""
