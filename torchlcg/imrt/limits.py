"""The largest case that is accepted. Readers check these before they take memory."""

LIMITS = {
    "voxels": 2**27,  # a 512 x 512 x 512 grid
    "beamlets": 2**20,
    "nonzeros": 2**32,
    "beams": 2**12,
    "leaf rows": 2**10,
    "leaf positions": 2**10,
    "leaf cells": 2**24,  # beams x leaf rows x leaf positions
    "structures": 2**12,
}


def check_size(count: int, kind: str, owner: str) -> None:
    """Refuse `count` things of `kind`, a key of `LIMITS`, if that is too many."""
    if count > LIMITS[kind]:
        raise ValueError(f"{owner} declares {count:,} {kind}; the limit is {LIMITS[kind]:,}")
