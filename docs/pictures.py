"""Run the tutorial. As a script it renews the pictures in docs/tutorial, for which it needs Chromium."""

import re
import shlex
import shutil
import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path
from typing import Any

from mrlr_torch.cli import main

HERE = Path(__file__).resolve().parent


def follow_tutorial() -> dict[str, Any]:
    """Run its blocks in order in the current folder, and return their variables."""
    made: dict[str, Any] = {}
    text = (HERE / "tutorial.md").read_text(encoding="utf-8")
    for language, code in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.M | re.S):
        if language == "python":
            exec(compile(code, "tutorial.md", "exec"), made)
        elif main(shlex.split(code)[1:]):
            raise RuntimeError(f"{code} has failed")
    return made


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        made = follow_tutorial()
        print(made["errors"])
        switches = (
            "--headless --no-sandbox --hide-scrollbars --virtual-time-budget=3000 --window-size=1180,2020"
        )
        subprocess.run(["chromium", *switches.split(), "--screenshot=report.png", "result.html"], check=True)
        for name in ("windows.png", "report.png", "events.png", "saturation.png", "movie.gif"):
            shutil.copy(name, HERE / "tutorial" / name)
