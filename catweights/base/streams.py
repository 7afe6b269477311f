"""Random numbers: one named stream for each kind of draw."""

import hashlib

import numpy as np


def stream(name: str, seed: int = 0) -> "np.random.Generator":
    """Return a generator that is independent of every other name's, and of `default_rng(seed)`.

    Users make their own randoms with small seeds. A draw that shared those numbers would follow
    the positions, row by row.
    """
    digest = hashlib.sha256(f"catweights: {name}".encode()).digest()
    key = np.frombuffer(digest, "<u4", 4).tolist()
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))
