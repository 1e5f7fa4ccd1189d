"""Numbers as the report's sentences give them."""


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def percent(share: float) -> str:
    """Never 100% or 0% unless it is so."""
    if share in (0, 1):
        return f"{share:.0%}"
    return f"{min(max(share, 0.001), 0.999):.1%}"


def seconds(time_s: float) -> str:
    return f"{time_s:,.2f} s" if time_s < 100 else f"{time_s:,.0f} s"
