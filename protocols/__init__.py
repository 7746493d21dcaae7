"""Packets, codecs and links. The host shares the wire format."""
