"""Choose the columns to compute with: for a new fit, or to match a saved model."""

from argparse import Namespace
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

from gpucluster.data.mixed import schema
from gpucluster.tables.categories import Wishes, choose_categories
from gpucluster.tables.messages import Mistake, count, listing, quoted, say, suggestion
from gpucluster.tables.notation import is_number
from gpucluster.tables.roles import CODES, reasons_to_leave_out
from gpucluster.tables.survey import Column, Survey, survey
from gpucluster.tables.table import Table
from gpucluster.tables.vectors import columns_of_entries

DOUBTFUL_REASONS = (
    "text among",
    "IDs",
    "row numbers",
    "class labels",
    "codes",
    "mostly missing",
    "short vectors",
    "beside the vectors",
)
MOST_NAMED = 40


@dataclass(frozen=True)
class Selection:
    used: list[str]
    left_out: dict[str, str]  # each with its reason
    survey: Survey
    categories: dict[str, schema.Column] = field(default_factory=dict)  # among those in use
    periods: dict[str, float] = field(default_factory=dict)

    @property
    def numbers(self) -> list[str]:
        return [name for name in self.used if name not in self.categories]

    @property
    def is_mixed(self) -> bool:
        return bool(self.categories or self.periods)

    @property
    def gaps(self) -> dict[str, int]:
        """The columns of numbers in use that lack one somewhere, each with how many rows do."""
        gaps = {n: self.survey.n_rows - self.survey.columns[n].n_complete for n in self.numbers}
        return {name: n_rows for name, n_rows in gaps.items() if n_rows}


def choose_columns(table: Table, options: Namespace, wishes: Wishes | None = None) -> Selection:
    """Return the columns asked for, or else the measurements and any categories wished for."""
    excluded, asked = resolve(table, options.exclude), resolve(table, options.columns)
    wishes = wishes or Wishes()
    coded = [name for name in resolve(table, wishes.categorical) if name not in excluded]
    periods = _periods(table, wishes, coded, excluded)
    found = survey(table)
    reasons = dict.fromkeys(excluded, "excluded")
    others = [name for name in table.columns if name not in reasons]
    if asked:
        reasons |= dict.fromkeys(set(others) - set(asked), "not asked for")
    else:
        reasons |= reasons_to_leave_out(table, found, others)
    if wishes.mode == "explain":
        reasons, coded = reasons | dict.fromkeys(coded, CODES), []
    else:
        coded += [n for n in asked if n not in reasons and not _has_numbers(table, found, n)]
    named = {*coded, *periods}
    reasons = {name: why for name, why in reasons.items() if name not in named}
    categories, reasons, note = choose_categories(table, found.n_rows, reasons, coded, wishes.mode)
    left_out = {name: reasons[name] for name in table.columns if name in reasons}
    used = [name for name in dict.fromkeys([*asked, *table.columns]) if name not in left_out]
    selection = Selection(used, left_out, found, categories, periods)
    if not selection.used:
        raise Mistake(
            f"{table.name} has no column of measurements to cluster. Left out: "
            f"{'; '.join(_grouped(left_out))}. Name columns of numbers with --columns, or say how "
            "to read the file with --delimiter, --decimal or --skip-rows. For columns of text, "
            "use a method that takes categories, such as latent-class."
        )
    for name in selection.numbers:
        if not found.columns[name].n_numbers:
            raise Mistake(f"Column {name!r} has no numbers. Take it out of --columns.")
    _check_cells(table, selection, options.coerce, "leave the column out with --exclude")
    say(f"Using {count(len(selection.used), 'column')}: {_in_brief(table, selection.used)}.")
    if categories:
        sizes = [f"{name} ({len(column.levels):,})" for name, column in categories.items()]
        say(f"Categories, with their numbers of levels: {listing(sizes, MOST_NAMED)}.")
    if note:
        say(note)
    if left_out:
        doubtful = any(reason.startswith(DOUBTFUL_REASONS) for reason in left_out.values())
        say(f"Left out{' (--columns overrules this)' if doubtful else ''}:")
        say("\n".join(f"  {group}" for group in _grouped(left_out)))
    _tell_of_codes(selection)
    return selection


def match_columns(
    table: Table, model: Any, options: Namespace, kinds: schema.Schema | None = None
) -> Selection:
    """Return the table's columns for a model's, in its order."""
    width, wanted = model.n_features_in_, getattr(model, "feature_names_in_", None)
    found = survey(table)
    headed = len(table.unnamed) < len(table.columns)
    if options.columns:
        used = resolve(table, options.columns)
    elif wanted is not None and (headed or set(wanted) <= set(table.columns)):
        is_literal = _named(table, wanted[0]) is not None
        used = _by_name(table, list(wanted) if is_literal else columns_of_entries(wanted))
    else:
        whole = kinds and len(table.columns) == width
        used = table.columns if whole else _by_position(table, found, width)
        say(f"Without names on both sides, columns match by position: {_in_brief(table, used)}.")
    if table.width(used) != width:
        names = "" if wanted is None else f" ({listing(columns_of_entries(wanted))})"
        noun = "column" if table.vectors.keys().isdisjoint(used) else "number"
        raise Mistake(
            f"The model takes {count(width, noun)}{names}, but {table.name} gives "
            f"{table.width(used):,}. Name the columns with --columns, in the model's order."
        )
    taken = set(used)
    left_out = {name: "not in the model" for name in table.columns if name not in taken}
    starts = zip(used, (span.start for span in table.spans(used)), strict=True)
    own = {name: kinds.columns[start] for name, start in starts} if kinds else {}
    categories = {name: c for name, c in own.items() if c.has_levels and not c.n_dummies}
    periods = {name: column.period for name, column in own.items() if column.period}
    selection = Selection(used, left_out, found, categories, periods)
    _check_cells(table, selection, options.coerce, "correct the file")
    _tell_of_codes(selection)
    return selection


def resolve(table: Table, typed: Sequence[str]) -> list[str]:
    """Return the columns meant by names, positions and patterns, which commas may separate."""
    names: list[str] = []
    for text in typed:
        parts = text.split(",")
        while parts:  # a name may itself contain commas, so the longest known one is taken
            joins = (",".join(parts[:n]) for n in range(len(parts), 1, -1))
            part = next((join for join in joins if _named(table, join)), parts[0])
            parts = parts[part.count(",") + 1 :]
            names += _meant(table, part.strip()) if part.strip() else []
    if typed and not names:
        raise Mistake("The list of columns is empty. Name at least one.")
    return list(dict.fromkeys(names))


def _periods(
    table: Table, wishes: Wishes, coded: list[str], excluded: list[str]
) -> dict[str, float]:
    periods = {name: p for typed, p in wishes.periods for name in resolve(table, [typed])}
    if unfit := [name for name in periods if name in coded or name in table.vectors]:
        raise Mistake(f"Column {unfit[0]!r} is not one of plain numbers. Take it out of --period.")
    return {name: period for name, period in periods.items() if name not in excluded}


def _has_numbers(table: Table, found: Survey, name: str) -> bool:
    return name in table.vectors or found.columns[name].n_numbers > 0


def _named(table: Table, name: str) -> str | None:
    """Return the column with this name, or the only one that differs just in case and spacing."""
    if name in table.columns:
        return name
    alike = [c for c in table.columns if c.casefold().split() == name.casefold().split()]
    return alike[0] if len(alike) == 1 else None


def _meant(table: Table, text: str) -> list[str]:
    if name := _named(table, text):
        return [name]
    first, _, last = text.partition("-")
    last = last or first
    if (
        first.isdecimal()
        and last.isdecimal()
        and 1 <= int(first) <= int(last) <= len(table.columns)
    ):
        return table.columns[int(first) - 1 : int(last)]
    if matches := [name for name in table.columns if fnmatchcase(name, text)]:
        return matches
    raise Mistake(
        f"{table.name} has no column {text!r}.{suggestion(text, table.columns)} Its columns, "
        f"counted from 1, are {listing(table.columns, 40)}."
    )


def _by_name(table: Table, wanted: list[str]) -> list[str]:
    exact = set(table.columns)
    found = [name if name in exact else _named(table, name) for name in wanted]
    if absent := [repr(name) for name, own in zip(wanted, found, strict=True) if not own]:
        raise Mistake(
            f"The model needs {listing(absent)}, which {table.name} does not have. If they go by "
            f"other names there, pass --columns with its names for {listing(wanted)}."
        )
    return [name for name in found if name]


def _by_position(table: Table, found: Survey, width: int) -> list[str]:
    """Return the columns of numbers, or those among them that make up `width` numbers."""
    numeric = [name for name, column in found.columns.items() if column.n_numbers]
    plain = [name for name in numeric if name not in table.vectors]
    if len(vectors := [name for name in numeric if table.vectors.get(name) == width]) > 1:
        raise Mistake(f"The model could take any of {listing(vectors)}. Name one with --columns.")
    if vectors or len(plain) == width:
        return vectors or plain
    names = plain if len(plain) > width else numeric
    reasons = reasons_to_leave_out(table, found, names) if table.width(names) > width else {}
    return [name for name in names if name not in reasons]


def _in_brief(table: Table, names: list[str]) -> str:
    """List columns, with the length of vectors and any unit. Of many, give the first and last."""
    notes = {name: f" (in {unit})" for name, unit in table.units.items()}
    notes |= {name: f" (vectors of {length:,})" for name, length in table.vectors.items()}
    shown = names if len(names) <= MOST_NAMED else [*names[:2], "...", names[-1]]
    return ", ".join(name + notes.get(name, "") for name in shown)


def _check_cells(table: Table, selection: Selection, coerce: bool, last_resort: str) -> None:
    """Refuse, or with `coerce` report, every column in use that has words among its numbers."""
    faults = []
    for name in selection.numbers:
        table.require_clear_notation(name)
        if fault := _describe_words(selection.survey.columns[name], table):
            faults.append(fault)
    if faults and coerce:
        say("\n".join(f"{fault} Taken as missing." for fault in faults))
    elif faults:
        raise Mistake(
            "\n".join(faults[:10]) + "\nPass --coerce to take such cells as missing (or --na WORD "
            f"for one word), or {last_resort}."
        )


def _tell_of_codes(selection: Selection) -> None:
    places = defaultdict(list)
    for name in (name for name in selection.used if name not in selection.categories):
        for code, n_rows in selection.survey.columns[name].codes.items():
            places[f"{code:.12g}"].append(f"{name} ({count(n_rows, 'row')})")
    for spelt, where in places.items():
        say(
            f"warning: {spelt} lies apart from the other values in {listing(where)}. If it stands "
            f"for no answer, pass --na {spelt}, which takes it as missing in every column."
        )


def _describe_words(column: Column, table: Table) -> str | None:
    if (words := column.words) is None:
        return None
    others = f" {count(words.count - 1, 'more cell')} there did not read." * (words.count > 1)
    if column.name in table.vectors:
        wanted = f"a vector of {count(table.vectors[column.name], 'number')}"
    elif is_number(words.first):
        wanted = "a number in the column's notation (see --decimal)"
    else:
        wanted = (
            f"a number in {table.units[column.name]}" if column.name in table.units else "a number"
        )
    return (
        f"In {words.place}, column {column.name!r}, {quoted(words.first)} is not {wanted}.{others}"
    )


def _grouped(left_out: dict[str, str]) -> list[str]:
    names = defaultdict(list)
    for name, reason in left_out.items():
        names[reason].append(name)
    return [f"{reason}: {listing(own, MOST_NAMED)}" for reason, own in names.items()]
