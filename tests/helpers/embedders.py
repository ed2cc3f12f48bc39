"""An embedder whose vectors a test can work out, and which misbehaves for certain texts."""

import os
import random
from pathlib import Path

from tests.helpers.servers import until

calls = []
meanwhile = None


def vector(text):
    if text == "crash":
        raise RuntimeError("crash")
    if text == "fatal":
        os._exit(9)
    if text == "stuck":
        Path("embedding").touch()
        until(lambda: not Path("embedding").exists())
    dice = random.Random(text)
    return {"short": [1, 2], "nan": [float("nan")] * 8}.get(text) or [
        dice.gauss() for _ in range(8)
    ]


def embed(texts):
    print("Real embedders are chatty.")
    calls.append(texts)
    if meanwhile:
        meanwhile()
    return [vector(text) for text in texts]
