"""Open an ISMRMRD scan through its library: an XML header, and a list of acquisitions of one readout each."""

import warnings
from collections.abc import Iterator
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from mrlr_torch.errors import InputError
from mrlr_torch.io.read.containers import hdf5
from mrlr_torch.numerics.blocks import as_slice, consecutive, runs
from mrlr_torch.store.identity import digest

BLOCK_ACQUISITIONS = 256
"""So many acquisitions are read from the file at a time."""

NOT_OF_THE_IMAGE = {
    "ACQ_IS_NAVIGATION_DATA": "navigator",
    "ACQ_IS_PHASECORR_DATA": "phase-correction",
    "ACQ_IS_HPFEEDBACK_DATA": "feedback",
    "ACQ_IS_RTFEEDBACK_DATA": "feedback",
    "ACQ_IS_DUMMYSCAN_DATA": "dummy",
    "ACQ_IS_SURFACECOILCORRECTIONSCAN_DATA": "surface-coil correction",
    "ACQ_IS_PHASE_STABILIZATION_REFERENCE": "phase-stabilisation",
    "ACQ_IS_PHASE_STABILIZATION": "phase-stabilisation",
}
"""The flags of acquisitions that are never used, with what the log calls them."""


class RawFile:
    """One scan of an ISMRMRD file. An acquisition is known by its number in the file.

    Attributes:
        encodings: The library's description of each encoding space.
        heads: The headers of all acquisitions, as a structured array.
        is_noise: For each acquisition, whether it measures the noise alone.
        is_calibration: Whether it is a line of k-space that is meant only for the coil maps.
        is_imaging: Whether it is a line of the image's k-space.
        left_out: The number of the other acquisitions, by kind.
    """

    def __init__(self, group: h5py.Group) -> None:
        try:
            import ismrmrd
        except ImportError:
            raise InputError(
                "it is an ISMRMRD file, which needs ismrmrd; install it with: pip install ismrmrd"
            ) from None
        self._library = ismrmrd
        if "head" not in (getattr(group.get("data"), "dtype", np.dtype(float)).names or ()):
            raise InputError("it is an ISMRMRD file without acquisitions; give the file of raw data")
        self._acquisitions = ismrmrd.file.Acquisitions(hdf5.dataset(group, "data"))
        self.encodings = _parse_header(group["xml"][0], ismrmrd).encoding
        self.heads = self._acquisitions.data.fields("head")[:]
        self._read = digest(group["xml"][0])

        unsorted = self.heads["number_of_samples"] > 0
        self.left_out: dict[str, int] = {}
        for flag, kind in NOT_OF_THE_IMAGE.items():
            if count := int((unsorted & self.flagged(flag)).sum()):
                self.left_out[kind] = self.left_out.get(kind, 0) + count
            unsorted &= ~self.flagged(flag)
        self.is_noise = unsorted & self.flagged("ACQ_IS_NOISE_MEASUREMENT")
        is_line = unsorted & ~self.is_noise
        for_both = self.flagged("ACQ_IS_PARALLEL_CALIBRATION_AND_IMAGING")
        self.is_calibration = is_line & self.flagged("ACQ_IS_PARALLEL_CALIBRATION") & ~for_both
        self.is_imaging = is_line & ~self.is_calibration

    def flagged(self, flag: str) -> NDArray:
        """Return, for each acquisition, whether it has the library's flag of this name."""
        bit = np.uint64(1 << (getattr(self._library, flag) - 1))
        return self.heads["flags"] & bit != 0

    def field(self, name: str) -> NDArray:
        """Return a whole number of each acquisition's header or of its counters, as a signed integer."""
        counters = self.heads["idx"]
        return (counters if name in counters.dtype.names else self.heads)[name].astype(np.int64)

    def acquisitions(self, numbers: NDArray) -> Iterator[Any]:
        """Yield the library's acquisitions of these rising numbers."""
        for run in consecutive(numbers):
            for block in runs(run, BLOCK_ACQUISITIONS):
                for acquisition in self._acquisitions[as_slice(block)]:
                    self._read.update(acquisition.to_bytes())
                    yield acquisition

    def digest_of_read(self) -> str:
        """Return a digest of the header and of the acquisitions that have been read, as they are stored."""
        return self._read.hexdigest()


def undiscarded(acquisition: Any) -> slice:
    """Return the samples of an acquisition that its header does not mark to be discarded."""
    return slice(acquisition.discard_pre, max(acquisition.number_of_samples - acquisition.discard_post, 0))


def _parse_header(xml: bytes, library: Any) -> Any:
    """Return the library's header. Its own function would refuse the elements of other versions."""
    from xsdata.formats.dataclass.parsers import XmlParser
    from xsdata.formats.dataclass.parsers.config import ParserConfig

    parser = XmlParser(config=ParserConfig(fail_on_unknown_properties=False))
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of values such as the dates of an anonymised patient
            return parser.from_bytes(xml, library.xsd.ismrmrdHeader)
    except (TypeError, ValueError) as error:
        raise InputError(f"its XML header is not valid ISMRMRD ({error!s:.200}); convert it again") from error
