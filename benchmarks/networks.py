"""The networks of examples/train_unrolled.py beside `mrlr-tv` and `motion`. Run it in their folder."""

from pathlib import Path

from common import arguments, public_scans, scored
from quality import papers_phantom

import mrlr_torch as mrlr

UNSEEN = mrlr.phantom.PhantomDataset(8, sizes=[96], frames=[12], views=[10], seed=1)

if __name__ == "__main__":
    args = arguments(__doc__)
    paths = [Path(f"{name}.npz") for name in ("with_truth", "without_truth")]
    if not all(path.exists() for path in paths):
        raise SystemExit("the networks are not in this folder; examples/train_unrolled.py trains them")
    args.seeds = len(UNSEEN)
    scans = {"unseen phantoms": UNSEEN.__getitem__, **papers_phantom(args)}
    scans |= {name: name for name in public_scans("gel")}
    methods = {path.stem: mrlr.Method(model=path) for path in paths}
    scored(args, scans, methods | {"mrlr-tv": "mrlr-tv", "motion": "motion"})
