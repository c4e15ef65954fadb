from dataclasses import dataclass

import numpy as np
import pytest

from mrlr_torch.cli import main
from tests.cli.scans import write_scan


@dataclass
class Reply:
    code: int
    out: str
    err: str

    def table(self):
        header, *rows = (line.split() for line in self.out.splitlines())
        return [dict(zip(header, row, strict=True)) for row in rows]

    def refusal(self, code=2):
        """The one line of a failed command."""
        assert (self.code, self.out, self.err.count("\n")) == (code, "", 1), self.err
        return self.err


@pytest.fixture
def mrlr(capsys, tmp_path, monkeypatch):
    """Runs the command in a folder that holds scan.npz. Text is split at spaces, and paths are not."""
    monkeypatch.chdir(tmp_path)
    write_scan(tmp_path / "scan.npz")

    def call(*parts):
        code = main([word for part in parts for word in (part.split() if type(part) is str else [str(part)])])
        return Reply(code, *capsys.readouterr())

    return call


@pytest.fixture
def mri(tmp_path):
    rng = np.random.default_rng(0)
    images = np.outer(np.hanning(16), np.hanning(20)) * np.exp(0.5j) * np.linspace(1, 2, 4)[:, None, None]
    kspace = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2))
    mask = rng.random((4, 16, 1)) < 0.8
    mask[:, 6:11] = True
    np.savez(tmp_path / "mri.npz", kspace=(kspace * mask)[:, None], mask=mask, reference=images)
    return tmp_path / "mri.npz"
