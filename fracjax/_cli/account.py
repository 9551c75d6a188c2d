"""The lines that tell the user which columns, rows and times were read."""

import textwrap
from collections.abc import Mapping

from fracjax._cli.data import Facts, Table
from fracjax._cli.messages import note
from fracjax._cli.output import WIDTH, say
from fracjax._reader.columns import Key

LABEL_WIDTH = 11

MOST_NAMES = 8
"""A longer list of columns is cut short, and says how many more there are."""


def announce(table: Table, more: Mapping[str, str], *, aside: bool) -> None:
    """Print what was read, followed by `more` lines under their labels.

    The lines go above the report. With `aside` they go to standard error instead, which keeps
    standard output fit for a program to read.
    """
    facts = table.facts
    file = "standard input" if facts["file"] == "-" else facts["file"]
    lines = {
        "File": file if facts["sheet"] is None else f"{file}, sheet {facts['sheet']!r}",
        "Values": ("the logarithm of " if facts["log"] else "") + _columns(facts["value"]),
        "Rows": _rows(facts),
        "Times": _times(facts),
    }
    if table.clusters is not None:
        lines["Clusters"] = f"{table.clusters.nunique()}, by column {table.clusters.name!r}"
    wrapper = textwrap.TextWrapper(
        WIDTH - LABEL_WIDTH, break_long_words=False, break_on_hyphens=False
    )
    text = "\n".join(
        label.ljust(LABEL_WIDTH) + f"\n{' ' * LABEL_WIDTH}".join(wrapper.wrap(line))
        for label, line in {**lines, **more}.items()
    )
    if aside:
        note(text)
    else:
        say(text + "\n")


def _rows(facts: Facts) -> str:
    total = str(facts["rows"])
    if facts["id"] is not None:
        total += f" in {facts['paths']} path(s), by {_columns(facts['id'])}"
    counts = {
        "with a missing value, kept as gaps": facts["missing"],
        "more merged with another of the same time": facts["merged"],
        "more left out as empty weekends": facts["weekend_rows"],
        "more left out for want of an id": facts["untracked"],
        "line(s) skipped as notes": len(facts["skipped_lines"]),
    }
    return "; ".join([total, *(f"{count} {what}" for what, count in counts.items() if count)])


def _times(facts: Facts) -> str:
    if facts["span"] is None:
        return "none; the rows are in file order"
    start, end = (f"{time:.8g}" if isinstance(time, float) else time for time in facts["span"])
    return f"column {facts['time']!r}, {start} to {end}"


def _columns(names: Key | list[Key]) -> str:
    names = names if isinstance(names, list) else [names]
    shown = ", ".join(map(repr, names[:MOST_NAMES]))
    if len(names) > MOST_NAMES:
        shown += f" and {len(names) - MOST_NAMES} more"
    return f"column {shown}" if len(names) == 1 else f"columns {shown}"
