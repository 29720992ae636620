"""The result of `describe`, and the forms in which it shows itself."""

import html
import shutil
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any, Literal

import numpy as np

from gpucluster.report.layout import align, columns_of, figures, one_line, pack, percent
from gpucluster.report.levels import Levels
from gpucluster.report.sums import Sums
from gpucluster.tables.messages import count, listing
from gpucluster.tables.notation import is_number

SCREEN = (100, 24)  # where there is no terminal to ask
MOST_PRINTED = 60
MOST_LINES_EACH = 3
LEADING_EXTRAS = 1
FEWEST_TO_RANK = 3  # with no more columns than this, the centres say it all
LONGEST_TEXT = 200
HEADING = "what sets it apart, as mean (difference from the other rows)"
SHORT_HEADING, BARE_HEADING = "what sets it apart, as mean (difference)", "what sets it apart"


@dataclass(frozen=True)
class Trait:
    """A column of numbers whose mean in a cluster differs from that of the other rows.

    Attributes
    ----------
    column : str
        The column's name.
    mean : float
        Its mean in the cluster.
    others : float
        Its mean in the other rows.
    effect : float
        The difference of the two, in standard deviations of the column.

    Examples
    --------
    >>> from gpucluster.report import Trait
    >>> print(Trait("spend", mean=50.0, others=10.0, effect=2.0))
    spend 50.0 (+40.0)
    """

    column: str
    mean: float
    others: float
    effect: float

    def __str__(self) -> str:
        mean, _, difference = figures([self.mean, self.others], 3, also=[self.mean - self.others])
        title = _titled(self.column)
        link = " = " if title[-1:].isdigit() else " "
        return f"{title}{link}{mean} ({'+' * (self.effect > 0)}{difference})"


@dataclass(frozen=True)
class Phase(Trait):
    """A periodic column. Its means are mean directions.

    Examples
    --------
    >>> from gpucluster.report import Phase
    >>> print(Phase("hour", mean=23.5, others=12.0, effect=2.0))
    hour around 23.5
    """

    def __str__(self) -> str:
        return f"{_titled(self.column)} around {figures([self.mean], 3)[0]}"


@dataclass(frozen=True)
class Value:
    """A value that a larger share of a cluster's rows have than of the other rows.

    Attributes
    ----------
    column : str
        The column's name.
    value : str
        The value, as text.
    share : float
        The share of the cluster's rows that have it.
    others : float
        The share of the other rows that have it.

    Examples
    --------
    >>> from gpucluster.report import Value
    >>> print(Value("town", "Ely", share=0.9, others=0.2))
    town: Ely, 90%
    """

    column: str
    value: str
    share: float
    others: float

    def __str__(self) -> str:
        return f"{_titled(self.column)}: {one_line(self.value, 40)}, {percent(self.share)}"


@dataclass(frozen=True)
class Level(Value):
    """Such a value of a category that was clustered on. Missing values are not counted.

    Examples
    --------
    >>> from gpucluster.report import Level
    >>> print(Level("contract", "monthly", share=0.94, others=0.31))
    contract: monthly, 94% against 31%
    """

    def __str__(self) -> str:
        return f"{super().__str__()} against {percent(self.others)}"


@dataclass(frozen=True)
class Cluster:
    """One cluster. Each list has the most telling entry first.

    Attributes
    ----------
    cluster : int
        Its label.
    size : int
        The number of its rows in X.
    share : float
        Its share of the rows.
    stability : float or None
        Its entry in the model's `stability_`, if the model has one.
    nearest : int or None
        The cluster whose centre is nearest.
    traits : list of Trait or Value
        Up to five of the columns that were clustered on, which set it apart.
    extra : list of Trait or Value
        The same among the other columns. A column of text gives its most over-represented value.
    typical_rows : list of int
        The positions of the three rows nearest to its centre.
    examples : list of str
        Their text, from the wordiest extra column whose rows mostly differ.

    Examples
    --------
    >>> from gpucluster import KMeans, describe
    >>> X = [[9], [10], [12], [49], [50], [52]]
    >>> found = describe(KMeans(2, init=[[0], [60]]).fit(X), X)
    >>> found.clusters[1].size, found.clusters[1].typical_rows
    (3, [4, 3, 5])
    """

    cluster: int
    size: int
    share: float
    stability: float | None
    nearest: int | None
    traits: list[Trait | Value]
    extra: list[Trait | Value]
    typical_rows: list[int]
    examples: list[str]


@dataclass(frozen=True, eq=False, repr=False)
class Description:
    """What sets each cluster apart. Rows labelled -1 are counted, and otherwise left out.

    Attributes
    ----------
    clusters : list of Cluster
        A record for each cluster, in the order of their labels.
    n_outliers : int
        The number of rows labelled -1.
    columns : list of str
        The names of the columns of `means` and `scores`.

    Examples
    --------
    >>> from gpucluster import KMeans, describe
    >>> X = [[9], [10], [12], [49], [50], [52]]
    >>> found = describe(KMeans(2, init=[[0], [60]]).fit(X), X)
    >>> found.to_frame("polars")["size"].to_list()
    [3, 3]
    """

    clusters: list[Cluster]
    n_outliers: int
    columns: list[str]
    _sums: Sums
    _levels: Levels
    _opaque: bool  # the columns' names tell a reader nothing
    _origins: Mapping[str, str]  # the user's column behind each encoded one
    _asked: Sequence[str]  # the extra columns that are always shown
    _quoted: str | None  # the column that examples come from

    @cached_property
    def means(self) -> np.ndarray:
        """Each cluster's mean in each column. NaN marks a category, or a cluster with no value."""
        means = self._sums.means()
        for j, angles in self._levels.angles.items():
            means[:, j] = angles.direction(angles.waves.totals)
        return means

    @cached_property
    def scores(self) -> np.ndarray:
        """The means in standard deviations from the mean of all clusters."""
        scores = self._sums.scores()
        for j, angles in self._levels.angles.items():
            scores[:, j] = angles.effect(angles.waves.means(), angles.waves.mean)
        return scores

    def to_frame(self, library: Literal["pandas", "polars"] = "pandas") -> Any:
        """Return a frame with a row for each cluster, and its traits as text."""
        if library not in ("pandas", "polars"):
            raise ValueError(f"library is {library!r}. Pass 'pandas' or 'polars'.")
        table = {name: [vars(c)[name] for c in self.clusters] for name in vars(self.clusters[0])}
        for name in ("traits", "extra"):
            table[name] = ["; ".join(map(str, facts)) for facts in table[name]]
        try:
            return import_module(library).DataFrame(table)
        except ImportError:
            raise ImportError("Install pandas, or call to_frame('polars').") from None

    def lines(
        self, width: int, height: int, centres: Mapping[str, np.ndarray] | None = None
    ) -> list[str]:
        """Return a heading, and a table of at most `height` lines about the largest clusters.

        `centres`, by column, are shown too if they fit; or instead, if there is no more to say.
        Extra columns that were asked for take what lines they need, beyond `height`.
        """
        shown, k = self._largest(height), len(self.clusters)
        if not centres or self._opaque or 3 * len(centres) > width:
            return self._table(width, height)
        fields = [field for field in self._fields(shown) if field[0] != "nearest"]
        for name, values in centres.items():
            fields.append([one_line(name), *figures([values[c.cluster] for c in shown])])
        table = align(list(zip(*fields, strict=True)))
        if columns_of(table[0]) > width and len(fields) + k + 1 <= height:
            table = align(fields)  # a line for each column
        has_more = any(cluster.extra or cluster.examples for cluster in shown)
        if columns_of(table[0]) > width or (has_more and 2 * k + 2 > height):
            return self._table(width, height)
        if k > 1 and 2 * k + 2 <= height and (has_more or len(centres) > FEWEST_TO_RANK):
            return [*table, "", *self._table(width, k, sizes=False)]
        return table + self._remainder(shown)

    def __repr__(self) -> str:
        width = shutil.get_terminal_size(SCREEN).columns
        return "\n".join([self._title, "", *self.lines(width, MOST_PRINTED), *self._unsummarised])

    def _repr_html_(self) -> str:
        shown = self._largest(MOST_PRINTED)
        phrases = ([*self._requested(c), *self._phrases(c)] for c in shown)
        notes = [HEADING, *("<br>".join(map(_inert, own)) for own in phrases)]
        lines = list(zip(*self._fields(shown), notes, strict=True))
        rows = [
            "".join(f"<{tag}>{cell}</{tag}>" for cell in line[:-1])
            + f'<{tag} style="text-align: left">{line[-1]}</{tag}>'
            for tag, line in zip(["th"] + ["td"] * len(shown), lines, strict=True)
        ]
        caption = " ".join([f"{self._title}.", *self._remainder(shown)])
        caption = " ".join([caption, *map(_inert, self._unsummarised)])
        # These classes keep a notebook from reading "$5 or $6" as a formula.
        return (
            f'<table class="tex2jax_ignore mathjax_ignore"><caption>{caption}</caption>'
            f"{''.join(f'<tr>{row}</tr>' for row in rows)}</table>"
        )

    @property
    def _title(self) -> str:
        n_rows = self.n_outliers + sum(cluster.size for cluster in self.clusters)
        outliers = f", of which {self.n_outliers:,} are labelled -1" * (self.n_outliers > 0)
        return f"{count(len(self.clusters), 'cluster')} in {count(n_rows, 'row')}{outliers}"

    @property
    def _unsummarised(self) -> list[str]:
        """Name the columns that were asked for, and that no cluster has a fact about."""
        shown = {self._quoted, *(fact.column for c in self.clusters for fact in c.extra)}
        rest = [one_line(name) for name in self._asked if name not in shown]
        return [f"No mean or common value to compare in {listing(rest, len(rest))}."] * bool(rest)

    def _table(self, width: int, height: int, sizes: bool = True) -> list[str]:
        """Return a heading and at most `height` lines more, for the largest clusters."""
        shown = self._largest(height)
        fields = [f for f in self._fields(shown) if sizes or f[0] in ("cluster", "nearest")]
        heading, *starts = align(list(zip(*fields, strict=True)))
        room = max(20, width - len(heading) - 2)
        n_lines = min(MOST_LINES_EACH, height // len(shown))
        has_means = not self._opaque and self._sums.counts.any()
        legends = [HEADING, SHORT_HEADING] if has_means else []
        lines = [f"{heading}  {next((t for t in legends if len(t) <= room), BARE_HEADING)}"]
        for start, cluster in zip(starts, shown, strict=True):
            requested = self._requested(cluster)
            texts = pack(requested, room, len(requested) + 1)
            texts += pack(self._phrases(cluster), room, n_lines)
            for i, text in enumerate(list(filter(None, texts)) or [""]):
                lines.append(f"{' ' * len(start) if i else start}  {text}".rstrip())
        return lines + self._remainder(shown)

    def _largest(self, n_lines: int) -> list[Cluster]:
        """Return all clusters, or as many of the largest as leave a line to count the rest."""
        if len(self.clusters) <= n_lines:
            return self.clusters
        return sorted(self.clusters, key=lambda cluster: -cluster.size)[: n_lines - 1]

    def _remainder(self, shown: list[Cluster]) -> list[str]:
        if not (n_more := len(self.clusters) - len(shown)):
            return []
        share = sum(c.share for c in self.clusters) - sum(c.share for c in shown)
        return [f"{n_more:,} smaller clusters hold {percent(share)} of the rows."]

    def _fields(self, shown: list[Cluster]) -> list[list[str]]:
        """Return the columns of figures, each under its name."""
        fields = [
            ["cluster", *(str(c.cluster) for c in shown)],
            ["size", *(f"{c.size:,}" for c in shown)],
            ["share", *(f"{c.share:.1%}" for c in shown)],
        ]
        if self.clusters[0].stability is not None:
            fields.append(["stability", *(f"{c.stability:.2f}" for c in shown)])
        if len(self.clusters) > 2:
            fields.append(["nearest", *(str(c.nearest) for c in shown)])
        return fields

    def _requested(self, cluster: Cluster) -> list[str]:
        """Return what is said of the columns that were asked for."""
        phrases = [
            f"{fact} (others {percent(fact.others)})"
            if isinstance(fact, Value) and fact.others > fact.share / 2
            else str(fact)
            for fact in cluster.extra
            if fact.column in self._asked
        ]
        if cluster.examples and self._quoted in self._asked and not self._opaque:
            phrases.append(f"e.g. {', '.join(_quotations(cluster))}")
        return phrases

    def _phrases(self, cluster: Cluster) -> list[str]:
        """Return what else to say of a cluster, in the order of its use to a reader."""
        extra = [str(fact) for fact in cluster.extra if fact.column not in self._asked]
        traits, examples = list(map(str, cluster.traits)), _quotations(cluster)
        if self._opaque:
            rows = f"typical rows: {', '.join(map(str, cluster.typical_rows))}"
            examples, traits = [], examples or [rows] * (cluster.size > 0)
        elif examples:
            examples = [f"e.g. {', '.join(examples)}"] * (self._quoted not in self._asked)
        return extra[:LEADING_EXTRAS] + traits + extra[LEADING_EXTRAS:] + examples


def _quotations(cluster: Cluster) -> list[str]:
    return [f'"{one_line(text, LONGEST_TEXT)}"' for text in cluster.examples]


def _titled(column: str) -> str:
    """Keep a name that is a number from being read as one of the figures beside it."""
    return f"column {one_line(column)}" if is_number(column) else one_line(column)


def _inert(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")
