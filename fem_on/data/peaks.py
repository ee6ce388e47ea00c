"""Peaks in data that are too narrow to be found by sampling the field."""

import numpy as np

from fem_on.data.coverage import Source
from fem_on.data.sampling import Features
from fem_on.data.scaling import Scaling

# A peak narrower than this share of the domain's size could fall between the probes, which are 0.022 apart.
_NARROW = 0.02


def narrow_peaks(source: Source, scaling: Scaling) -> Features:
    """The summits that fall to half their height within a short distance, with that distance."""
    domain = scaling.domain
    summits = source.summits[domain.contains(source.summits)] if len(source.summits) else source.summits
    if not len(summits):
        return ()
    base = np.median(source.values(scaling.probes))
    heights = source.values(summits) - base
    tall = heights > 0.1 * abs(heights.max())
    summits, heights = summits[tall], heights[tall]
    directions = np.concatenate([np.eye(domain.dim), -np.eye(domain.dim)])
    widths = np.zeros(len(summits))
    radius = _NARROW * domain.area ** (1 / domain.dim)
    while len(summits) and radius > source.spacing / 2:
        ring = source.values((summits[:, None] + radius * directions).reshape(-1, domain.dim))
        widths[ring.reshape(len(summits), -1).min(axis=1) - base < heights / 2] = radius
        radius /= np.sqrt(2)
    return tuple(
        (tuple(at.tolist()), float(width)) for at, width in zip(summits, widths, strict=True) if width
    )
