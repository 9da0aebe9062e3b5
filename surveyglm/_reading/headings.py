"""Which columns of a crosstab belong to which level of the factor in its header.

A column holds errors only if its heading, its brackets or the title say so.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import replace

from .._base.errors import SurveyError
from .layout import Layout
from .numerals import parse
from .wording import ERROR, MEASURE, SAYS_SE, SPREAD, TOTAL, split_heading

# The position of each of a level's columns, with the heading of its measure, which may be blank.
Groups = dict[str, list[tuple[int, str]]]


def with_whole_headings(layout: Layout) -> Layout:
    """A heading may stand on the line above, as Total does beside a spanner, or be wrapped over both."""
    pairs = list(zip(layout.spanner, layout.header, strict=True))
    over = [above for above, own in pairs[1:] if above and own]
    is_wrapped = (
        not all(pairs[0])
        and len(set(over)) == len(over) > 1
        and all(above or TOTAL.fullmatch(own) for above, own in pairs[1:])
        and not _has_units(layout.header[1:])
    )
    header = [f"{above} {own}".strip() if is_wrapped else own or above for above, own in pairs]
    return replace(layout, header=header, spanner=[""] * len(header) if is_wrapped else layout.spanner)


def _has_units(headings: list[str]) -> bool:
    return sum(bool(MEASURE.fullmatch(each)) for each in headings) > len(headings) / 2


def column_groups(layout: Layout, first: int, are_named: bool) -> Groups:
    """The columns of each level. `are_named` is whether the user said what a level's numbers are."""
    groups: Groups = {}
    for j, (level, measure) in enumerate(_levels_and_measures(layout, first), first):
        if not level and not groups:
            raise SurveyError(f"The header has no level above column {j + 1}. Give each column a level.")
        if level in groups and measure in [each for _, each in groups[level]]:
            raise SurveyError(f"The header repeats {level!r}. Give each column a level.")
        groups.setdefault(level or [*groups][-1], []).append((j, measure))
    if not are_named:
        _check_errors(layout, groups)
    return groups


def _levels_and_measures(layout: Layout, first: int) -> list[tuple[str, str]]:
    """A blank level is that of the column before."""
    header, spanner = layout.header[first:], layout.spanner[first:]
    own = [each for each in header if each and not SPREAD.fullmatch(each)]
    if any(spanner) and (len(set(own)) < len(own) or _has_units(header)) and spanner[0] != header[0] != "":
        return list(zip(spanner, header, strict=True))
    if any(spanner) and len(set(own)) < len(own):
        return [(above, "" if above == each else each) for above, each in zip(spanner, header, strict=True)]
    split = [split_heading(each) for each in header]
    count = Counter(level for level, _ in split)
    return [
        (level, measure) if count[level] > 1 or SPREAD.fullmatch(measure) else (heading, "")
        for heading, (level, measure) in zip(header, split, strict=True)
    ]


def _check_errors(layout: Layout, groups: Groups) -> None:
    """Raise unless the first column of each level can be its estimates, and the others are their errors."""
    sizes = [len(columns) for level, columns in groups.items() if not TOTAL.fullmatch(level)]
    is_regular = len(sizes) > 1 and len(set(sizes)) == 1
    for level, ((_, leading), *others) in groups.items():
        if SPREAD.fullmatch(leading):
            raise SurveyError(f"The column {leading!r} of {level!r} follows no estimates. Put it after them.")
        for j, measure in others:
            if measure and not ERROR.fullmatch(measure):
                raise SurveyError(
                    f"{level!r} has a column {measure!r}, which does not look like a standard error. Say "
                    "what the columns are, as in values=('n', 'estimate') or values=('estimate', 'moe'). A "
                    "margin of error or a relative error must be converted before it is passed as se."
                )
            if _is_bracketed(layout, j):
                continue
            if not measure and not (is_regular and SAYS_SE.search(layout.caption)):
                raise SurveyError(
                    f"The column after {level!r} has no heading. Give it a level, or head it 'SE' if it "
                    "holds standard errors."
                )
            if layout.header[j] == "SE" and not is_regular and not MEASURE.fullmatch(leading or level):
                raise SurveyError(
                    f"The column 'SE' after {level!r} may be a level or its standard errors. Write out the "
                    "level's name, or 'Standard error'."
                )


def _is_bracketed(layout: Layout, j: int) -> bool:
    found = [parse(cells[j]) for _, cells in layout.body if not isinstance(cells[j], tuple)]
    return any(found) and all(each.trails for each in found if each)
