"""Prints results as Markdown, and with XMSTOU_WRITE_MANUAL=1 puts them in the manual.

A table of the manual follows a comment with its name. A run replaces the cells that it measured,
and leaves the others.
"""

import os
import re
from pathlib import Path

MANUAL = Path(__file__).parents[2] / "docs"
TITLES = {
    "radolan_rain": "RADOLAN radar (DWD)",
    "openmrg_radar_5min": "OpenMRG radar (SMHI)",
    "cobe2_sst_natlantic_monthly": "COBE-SST2",
    "era5_t2m_uk_hourly": "ERA5 air temperature (ECMWF)",
    "esacci_chl_oahu_monthly": "ESA CCI chlorophyll",
    "chi200_hovmoeller": "velocity potential at 200 hPa",
    "ncar_trefht_gaussian_noleap": "a climate model's air temperature",
    "ncep_r2_4d_6hourly": "NCEP reanalysis on levels",
    "stageiv_precip_curvilinear": "Stage IV rain",
    "chirps_iri_txy": "CHIRPS rain",
    "irish_wind": "Irish wind stations",
    "de_pm10_2005": "German PM10 stations",
    "openmrg_gauges_5min": "OpenMRG gauges",
    "openrainer_gauges_8d": "OpenRainER gauges",
    "ahccd_1950-2013": "AHCCD temperature stations",
}


def publish(name, heading, rows):
    """Show `rows`, which map each row's label to its cells, by their columns."""
    print(markdown(heading, rows), flush=True)
    if os.environ.get("XMSTOU_WRITE_MANUAL"):
        write(MANUAL, name, heading, rows)


def write(folder, name, heading, rows):
    table = re.compile(rf"(?<=<!-- table: {name} -->\n\n)(?:\|.*\n)*")
    (page,) = (page for page in folder.glob("*.md") if table.search(page.read_text()))
    text = page.read_text()
    merged = _rows_of(table.search(text)[0])
    for label, cells in rows.items():
        merged[label] = merged.get(label, {}) | cells
    page.write_text(table.sub(lambda _: markdown(heading, merged), text))


def markdown(heading, rows):
    columns = list(dict.fromkeys(column for cells in rows.values() for column in cells))
    lines = [[heading, *columns], ["---"] * (1 + len(columns))]
    lines += [
        [label, *(cells.get(column, "") for column in columns)] for label, cells in rows.items()
    ]
    return "".join(f"| {' | '.join(map(str, line))} |\n" for line in lines)


def digits(value, count=2):
    """So many significant digits, without an exponent."""
    rounded = float(f"{value:.{count}g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 10 ** (count - 1) else f"{rounded:#.{count}g}"


def timing(ours, reference, theirs):
    """The cells that set our seconds beside those of a reference."""
    is_far_ahead = theirs > 4 * ours
    return {
        "seconds": digits(ours),
        "reference": reference,
        "xmstou takes": (
            f"1/{digits(theirs / ours)} of its time"
            if is_far_ahead
            else f"{digits(ours / theirs)} times its time"
        ),
    }


def _rows_of(table):
    lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.splitlines()]
    return {label: dict(zip(lines[0][1:], cells, strict=True)) for label, *cells in lines[2:]}
