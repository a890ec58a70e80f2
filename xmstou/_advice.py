"""Words a message's advice, so that it never names an argument that the call already has."""

from collections.abc import Collection, Iterable


def untried(remedies: Iterable[str], arguments: Collection[str]) -> str:
    """Join the remedies that name none of a fit's `arguments`; "" if there are none.

    A remedy must spell its argument as `Call.arguments` does, such as "'place' in mean=".
    """
    left = [remedy for remedy in remedies if not any(given in remedy for given in arguments)]
    return ", or ".join(left)


def auto_for_mean(arguments: Collection[str]) -> list[str]:
    """Return `auto=True` as a remedy for the mean, or nothing: it keeps a mean that is given."""
    return [] if any(given.endswith("in mean=") for given in arguments) else ["auto=True"]
