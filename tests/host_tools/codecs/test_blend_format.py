"""The host decodes `mcf` and `mcs` with the node's kernels. This decoder follows docs/codecs.md instead."""

import numpy as np
import pytest

from host_tools.codecs.predictive import KEY, Payload
from host_tools.codecs.residuals import read_rice
from tests.support.codec_runs import Run, related_channels, signal


class Channel:
    def __init__(self, sample, coarse):
        self.x = np.full(3, sample)
        self.mean = 64 * sample
        self.errors = np.zeros(4, int)
        self.c = 16 * (np.array([128, *coarse]) - 128)

    def weigh(self):
        shift = max(0, int(self.errors.min() + 16).bit_length() - 5)
        self.weights = np.maximum(1, 1024 >> np.minimum(11, (self.errors - self.errors.min()) >> shift))

    def decode(self, residual, parent):
        (x1, x2, x3), q, c = self.x, parent.x, self.c
        inputs = np.concatenate([self.x - (self.mean >> 6), q - (parent.mean >> 6)])
        inputs -= inputs[0]
        if len(c) > 1:
            others = [x1 + (c[6] * (x2 - x1) + 128 >> 8), x1 + (c[:6] @ inputs + 128 >> 8)]
        else:
            others = [2 * x1 - x2, 3 * x1 - 3 * x2 + x3]
        members = np.clip([x1, x1 + q[0] - q[1], *others], 0, 65535)
        x = (int(members @ self.weights / self.weights.sum() + 0.5) + residual) % 65536
        self.errors += abs(x - members) - (self.errors >> 5)
        if len(c) > 1:
            c[inputs.argmax()] += np.sign(x - members[3])
            c[inputs.argmin()] -= np.sign(x - members[3])
            c[6] += np.sign(x - members[2]) * np.sign(x2 - x1)
        self.x = np.array([x, x1, x2])
        self.mean += x - (self.mean >> 6)
        return x


@pytest.mark.parametrize("codec", ["mcf", "mcs"])
@pytest.mark.parametrize(
    "samples", [related_channels(400, 5), signal("clipped", 400, 5)], ids=["calm", "clipped"]
)
def test_the_documented_format_is_the_real_one(codec, samples):
    run = Run(codec, 0, samples[:, [0, 3, 1, 4, 2]], 200)
    for data, block in zip(run.payloads(), run.blocks, strict=True):
        payload = Payload(data)
        assert payload.numbers("<HB") == (200, KEY)
        lengths, first, parents, *coarse = [
            payload.column(5, 65535) for _ in range(9 if codec == "mcs" else 3)
        ]
        channels = [Channel(first[n], [column[n] for column in coarse]) for n in range(5)]
        folded = read_rice(payload.rest(), 3 << lengths >> 2, 199).T.astype(int)
        frames = [first]
        for number, residuals in enumerate(np.where(folded % 2, -(folded + 1) // 2, folded // 2)):
            if number % 8 == 0:
                for channel in channels:
                    channel.weigh()
            frames.append([channels[n].decode(residuals[n], channels[n - parents[n]]) for n in range(5)])
        assert np.array_equal(np.array(frames) - 32768, block)
