"""Talking to a node: keys, the handshake, commands, acknowledgements and reconnection."""
