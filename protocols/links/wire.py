"""The numbers that both ends of a radio link agree on. docs/security.md and docs/links.md explain them."""

TCP_PORT = 7420

# The steps of a HANDSHAKE packet, in its `stream` field.
HELLO = 1
CHALLENGE = 2
PROOF = 3
WELCOME = 4
REFUSED = 5
NO_KEY = 6
# By UDP, on TCP_PORT, for `neurotap scan`.
WHO = 7
NAME = 8

NONCE_BYTES = 16
PROOF_BYTES = 32
TAG_BYTES = 16
# A counter and a tag end the payload of every packet from a host.
SIGNATURE_BYTES = 4 + TAG_BYTES
# Longer than any answer, so that a node cannot be used to amplify traffic.
WHO_BYTES = 40

BLE_SERVICE = "7c1f0001-52d6-4b8e-9a35-c0de8e74a96b"
BLE_TO_HOST = "7c1f0002-52d6-4b8e-9a35-c0de8e74a96b"
BLE_TO_NODE = "7c1f0003-52d6-4b8e-9a35-c0de8e74a96b"
BLE_CREDIT = "7c1f0004-52d6-4b8e-9a35-c0de8e74a96b"
