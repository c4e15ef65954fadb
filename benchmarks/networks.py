"""The networks of examples/train_unrolled.py beside `mrlr-tv` and `motion`. Run it in their folder."""

from pathlib import Path
from statistics import mean

from common import arguments, error, heading, row
from quality import scans

import mrlr_torch as mrlr

if __name__ == "__main__":
    args = arguments(__doc__)
    unseen = mrlr.phantom.PhantomDataset(8, sizes=[96], frames=[12], views=[10], seed=1)
    cases = {
        "unseen phantoms": [(s.to(args.device), lambda x, s=s: error(x.cpu(), s.reference)) for s in unseen]
    }
    cases |= {name: [case] for name, case in scans(args).items()}
    methods = {name: mrlr.Method(model=Path(f"{name}.npz")) for name in ("with_truth", "without_truth")}
    heading("method", *cases)
    for name, method in (methods | {name: mrlr.Method(name=name) for name in ("mrlr-tv", "motion")}).items():
        row(
            name,
            *(
                f"{mean(judge(mrlr.run(s, method).image) for s, judge in each):#.3g}"
                for each in cases.values()
            ),
        )
