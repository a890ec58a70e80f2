"""What all plots share. Matplotlib is imported only when one is drawn."""

from typing import Any

from xmstou import _checks


def pyplot() -> Any:
    """Return `matplotlib.pyplot`, or say how to get it."""
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install 'xmstou[plot]'.") from error
    return plt


def label(quantity: str, unit: str | None) -> str:
    """Return an axis label. Dollar signs are escaped, so that text from a file is never maths."""
    text = f"{quantity} [{unit}]" if unit else quantity
    return _checks.printable(text).replace("^2", "²").replace("$", r"\$")


def log_axes(ax: Any) -> None:
    """Make both axes logarithmic, with plain numbers that do not crowd."""
    from matplotlib import ticker

    ax.set(xscale="log", yscale="log")
    for axis in (ax.xaxis, ax.yaxis):
        low, high = axis.get_view_interval()
        # Over less than a factor of 300, ticks at 1, 2 and 5 give at most 8 labels.
        ticks_in_a_decade = (1, 2, 5) if high < 300 * low else (1,)
        axis.set_major_locator(ticker.LogLocator(subs=ticks_in_a_decade))
        axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
        axis.set_minor_formatter(ticker.NullFormatter())
