"""Seeded damage to a file's bytes."""

import random


def mutations(data, count, marks):
    """`count` copies of `data`, each with a few edits. `marks` are bytes that mean something."""
    draw = random.Random(0)
    for _ in range(count):
        copy = bytearray(data)
        for _ in range(draw.randint(1, 3)):
            at, other, size = (
                draw.randint(0, len(copy)),
                draw.randrange(len(data)),
                draw.randint(1, 40),
            )
            lines = data.splitlines(keepends=True)
            start, end, put = draw.choice(
                [
                    (at, at + 1, bytes([draw.choice(marks)])),
                    (at, at, bytes([draw.choice(marks)])),
                    (at, at + 1, draw.randbytes(1)),
                    (at, at + size, b""),
                    (at, at, data[other : other + size]),
                    (copy.rfind(b"\n", 0, at) + 1,) * 2 + (draw.choice(lines),),
                    (at, len(copy), b""),
                ]
            )
            copy[start:end] = put
        yield bytes(copy)
