"""Numbers that loggers and agencies write for "missing"."""

import re

import numpy as np

_CODE = re.compile(
    r"-9+(\.9+)?|9{3,}(\.9+)?|99\.9+|-999\.25|-?(8888|7777|7999|6999|32767|32768|65535)"
    r"|-?(1|9\.9+|9\.96921|3\.40282\d*|1\.70141)e\+[2-9]\d"
)


def likely_codes(values: np.ndarray) -> list[float]:
    """Those of the usual codes that lie far from all other values."""
    distinct = np.unique(values[np.isfinite(values)])
    ends = {*distinct[:3].tolist(), *distinct[-3:].tolist()}
    codes = sorted(value for value in ends if _CODE.fullmatch(f"{value:.9g}"))
    rest = distinct[~np.isin(distinct, codes)]
    if not len(rest):
        return []
    reach = 2 * max(np.ptp(rest), 0.1 * np.abs(rest).max())
    return [
        code
        for code in codes
        if not rest[0] - reach <= code <= rest[-1] + reach or (code <= -99 and rest[0] >= 0)
    ]
