"""Other people's scans, which are fetched from their makers when they are first used."""

import hashlib
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import torch

from mrlr_torch.datasets.dataset import DataSet
from mrlr_torch.errors import InputError, one_line
from mrlr_torch.io.options import ReadOptions
from mrlr_torch.pipeline.in_memory import load_scan
from mrlr_torch.pipeline.settings import Framing, Settings
from mrlr_torch.scan import Scan

log = logging.getLogger(__name__)

CACHE_VARIABLE = "MRLR_DATA"
"""The environment variable that names another folder for the data sets' files."""

GITHUB = "https://raw.githubusercontent.com"
ZENODO = "https://zenodo.org"

TIMEOUT_SECONDS = 30
"""A server that is silent for this long is given up."""


def cache_folder() -> Path:
    """Return the folder that keeps the files of the data sets."""
    if chosen := os.environ.get(CACHE_VARIABLE):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "mrlr_torch")


@dataclass(frozen=True)
class InGit:
    """A file at a fixed commit on GitHub. Its checksum is its id in git, which anybody can look up."""

    repository: str
    commit: str
    path: str
    blob: str

    @property
    def name(self) -> str:
        return self.path.rpartition("/")[2]

    @property
    def url(self) -> str:
        return f"{GITHUB}/{self.repository}/{self.commit}/{self.path}"

    def is_intact(self, file: Path, downloaded: bool) -> bool:
        """Tell whether a file's content has the id `blob`."""
        content = file.read_bytes()
        found = hashlib.sha1(b"blob %d\0" % len(content) + content, usedforsecurity=False)
        return found.hexdigest() == self.blob


@dataclass(frozen=True)
class OnZenodo:
    """A file of the record with the DOI 10.5281/zenodo.RECORD, whose files cannot change.

    Its checksum is the one that the record lists. That is kept beside the file, for use without a network.
    """

    record: int
    name: str

    @property
    def url(self) -> str:
        return f"{ZENODO}/records/{self.record}/files/{self.name}?download=1"

    def is_intact(self, file: Path, downloaded: bool) -> bool:
        """Tell whether a file has the checksum that the record lists.

        The checksum is fetched only if the file has just been `downloaded`. A file that was put there by hand
        has none, and passes.
        """
        note = cache_folder() / f"{self.name}.md5"
        if downloaded:
            note.write_text(self._listed_checksum(), encoding="ascii")
        if not note.exists():
            log.info("%s was not fetched from its record, so it cannot be checked", file)
            return True
        found = hashlib.md5(file.read_bytes(), usedforsecurity=False)
        return found.hexdigest() == note.read_text(encoding="ascii").strip()

    def _listed_checksum(self) -> str:
        import requests  # pooch brings it

        reply = requests.get(f"{ZENODO}/api/records/{self.record}", timeout=TIMEOUT_SECONDS)
        reply.raise_for_status()
        for file in reply.json().get("files", []):
            if self.name in (file.get("key"), file.get("filename")):
                return str(file["checksum"]).removeprefix("md5:")
        raise ValueError("the record lists no checksum for it")


@dataclass(frozen=True)
class Public:
    """A public scan.

    Attributes:
        about: One line for the manual.
        credit: Whom to cite.
        file: Where its makers keep it.
        framing: The frames that are usual for it.
        size: The usual number of pixels along each side, if the file does not say.
        sampling: A function that sets some of the views aside, to score images on.
    """

    about: str
    credit: str
    file: InGit | OnZenodo
    framing: Framing = Framing()  # noqa: RUF009  (it is frozen)
    size: int | None = None
    sampling: Callable[[Scan], DataSet] | None = None


def _six_of_72_views(scan: Scan) -> DataSet:
    """Keep views that are 60° apart, turned on by 25° from frame to frame."""
    frames = torch.arange(scan.geometry.frames)[:, None]
    views = 72 * frames + (5 * frames + torch.arange(72)) % 72
    kept = torch.arange(72) % 12 == 0
    sparse = replace(scan.regroup(views[:, kept]), view_index=None)
    unused = replace(scan.regroup(views[:, ~kept]), view_index=None)
    return DataSet(**vars(sparse), unused_views=unused)


_PAPER = "T. Heikkilä, MultiResolution Low-Rank Regularization of Dynamic Imaging Problems, arXiv 2502.20977"
_GEL = "T. Heikkilä et al., doi 10.5281/zenodo.3696817, as converted in TomographicImaging/CIL-Demos"
_STEMPO = "T. Heikkilä, STEMPO, doi 10.5281/zenodo.8239013"

_GEL_FILE = InGit(
    "TomographicImaging/CIL-Demos",
    "eff6661e4ee74aa6f6b4aed6d1e68d792ac1583a",
    "week3/SparseData/data_72.nxs",
    "355894044bfcecde5f1f6c42b35891635bbed692",
)

PUBLIC = {
    "paper": Public(
        "the simulated scan of the MRLR paper, in one turn",
        _PAPER,
        InGit(
            "tommheik/WaveletLowRank",
            "fd2db9aa4e6e55c2977e52d451cbbbe48325b82a",
            "data/simData_all_256x256x180_parallel.mat",
            "d5f26148ad77db580f60d6ea26bcd6611931a4e8",
        ),
        Framing(window=19, stride=11),
    ),
    "paper-early": Public(
        "an earlier phantom of the same author, scanned in the same way",
        _PAPER,
        InGit(
            "tommheik/WaveletLowRank",
            "3db115c7ecc8774823d4a1ba40389a4542d942b2",
            "data/simDataMono_dynamic_256x256x180_parallel.mat",
            "3b1a334e08bff7d794f6dd6fa44825d2e39d1970",
        ),
        Framing(window=19, stride=11),
    ),
    "gel": Public(
        "measured: a contrast agent spreads in a gel, with 6 views a frame and 66 to score on",
        _GEL,
        _GEL_FILE,
        size=256,
        sampling=_six_of_72_views,
    ),
    "gel-72": Public("measured: the same with all 72 views a frame", _GEL, _GEL_FILE, size=256),
    "stempo": Public(
        "measured: a block moves during one slow turn",
        _STEMPO,
        OnZenodo(8239013, "stempo_cont360_2d_b8.mat"),
        Framing(window=19, stride=11),
    ),
    "stempo-eight-turns": Public(
        "measured: the same during eight turns",
        _STEMPO,
        OnZenodo(8239013, "stempo_seq8x45_2d_b8.mat"),
        Framing(window=23, stride=22),
    ),
}


def read_public(name: str) -> DataSet:
    """Return a public scan as its makers state it, without corrections."""
    public = PUBLIC[name]
    settings = Settings(ReadOptions(size=public.size, corrections="none"), public.framing)
    scan = load_scan(fetched(public.file), settings)
    log.info("%s is from %s; please cite it", name, public.credit)
    assert isinstance(scan, Scan)
    scan = replace(scan, metadata={"data set": f"{name}: {public.about}", "credit": public.credit})
    return public.sampling(scan) if public.sampling else DataSet(**vars(scan))


def fetched(source: InGit | OnZenodo) -> Path:
    """Return the file in the cache, which is downloaded first if it is not there."""
    path = cache_folder() / source.name
    if not path.exists():
        _download(source, path)
    elif not source.is_intact(path, downloaded=False):
        raise InputError(f"{path} has the wrong checksum; delete it, and it is fetched from {source.url}")
    return path


def _download(source: InGit | OnZenodo, path: Path) -> None:
    by_hand = f"download {source.url} yourself, and put it at {path}"
    try:
        import pooch
    except ImportError:
        raise InputError(f"fetching {source.name} needs pooch; run pip install pooch, or {by_hand}") from None

    def checked(url: str, draft: str, _: object) -> None:
        """Download into a draft and check it. pooch gives the draft its name only if this succeeds."""
        pooch.HTTPDownloader(timeout=TIMEOUT_SECONDS, chunk_size=1 << 16)(url, draft, None)
        if not source.is_intact(Path(draft), downloaded=True):
            raise ValueError("what arrived has the wrong checksum")

    log.info("fetching %s into %s", source.url, path.parent)
    try:
        cache = pooch.create(path.parent, "", registry={path.name: None}, urls={path.name: source.url})
        cache.fetch(path.name, downloader=checked)
    except (OSError, ValueError) as error:
        cause = "no connection" if "Connection" in type(error).__name__ else one_line(error)
        raise InputError(f"{source.name} cannot be fetched ({cause}); {by_hand}") from error
