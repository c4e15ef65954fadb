"""Compile C and C++ on first use. It imports no torch, since the stand-in has to be loaded before that."""

import hashlib
import os
import subprocess
from pathlib import Path

HERE = Path(__file__).resolve().parent


def built(source: str, command: list[str], *ingredients: str) -> Path:
    """Return a shared library, which is compiled unless that has been done before."""
    name = hashlib.sha256(repr((source, command, ingredients)).encode()).hexdigest()[:24]
    if not (path := HERE / "__pycache__" / f"{name}.so").exists():
        path.parent.mkdir(exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        subprocess.run([*command, "-w", "-shared", "-fPIC", "-o", draft], input=source, text=True, check=True)
        draft.replace(path)
    return path
