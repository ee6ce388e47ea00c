"""What is done where data does not cover the domain."""

from fem_on.errors import InputError

# The largest share of the domain that is filled without being asked.
SMALL_GAP = 0.1


def percent(share: float) -> str:
    return (
        f"{100 * share:.3g}%" if share >= 0.01 else f"{100 * share:.2f}%" if share >= 1e-4 else "under 0.01%"
    )


def report_gap(source: str, gap: float, notes: list[str], mend: str, fill: str | float | None = None) -> None:
    """Note how the share `gap` of the domain is filled, or refuse a large gap with no `fill`."""
    missing = f"{source} does not cover {percent(gap)} of the domain"
    if gap > SMALL_GAP and fill is None:
        raise InputError(f"{missing}. {mend}")
    if gap:
        filler = f"{fill:g}" if isinstance(fill, float) else "the nearest data"
        notes.append(f"{missing}, which is filled with {filler}.")
