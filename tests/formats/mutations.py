"""Seeded damage to valid files."""

import random

PIECES = [
    *(bytes([byte]) for byte in b"\n\r \t,;'\"[]{}()>#=.-?*019eE\x00\xff"),
    b"99999999999",
    b"\xc2\xa0",
]


def mutants(sample: bytes, count: int, seed: int):
    rng = random.Random(seed)
    for _ in range(count):
        data = bytearray(sample)
        for _ in range(rng.randint(1, 3)):
            at, size = rng.randrange(len(data) + 1), rng.choice([1, 1, 2, 10])
            kind = rng.randrange(6)
            if kind == 0:
                del data[at : at + size]
            elif kind == 1:
                del data[at:]
            elif kind == 2:
                data[at:at] = data[rng.randrange(len(data) + 1) :][:size]
            elif kind == 3:
                data[at : at + 1] = bytes([rng.randrange(256)])
            else:
                data[at : at + kind - 4] = rng.choice(PIECES)
        yield bytes(data)
