"""Random seeds."""

import secrets

from phylospark.core.errors import log


def seed_or_drawn(given: int | None) -> int:
    """The user's seed, or a fresh one, which is reported so that the run can be repeated."""
    if given is not None:
        return given
    seed = secrets.randbelow(2**31)
    log.info(f"Seed: {seed}")
    return seed
