"""The settings of one `[indexes.NAME]` table. Each kind of index extends them with its own."""

from typing import Annotated, Any, ClassVar, NamedTuple

from msgspec import Meta, Struct, structs

from ftsync_producers.shared.errors import ConfigError

Weight = Annotated[float, Meta(ge=0, le=10**9)]


class Embedder(NamedTuple):
    """What turns an index's texts into vectors: a function as "module:name", or else a model."""

    function: str | None
    model: str | None
    dimensions: int | None


class IndexSpec(Struct, frozen=True, omit_defaults=True):
    """The fields are config keys. They are stored in the index file under the same names."""

    query: str
    key: Annotated[tuple[str, ...], Meta(min_length=1, max_length=16)]
    kind: str = "fts"
    unindexed: tuple[str, ...] = ()
    lists: tuple[str, ...] = ()
    html: tuple[str, ...] = ()
    weights: dict[str, Weight] = {}
    order_by: str | None = None
    match: str | None = None

    query_time: ClassVar[tuple[str, ...]] = ("weights", "order_by", "match")
    """The settings that only searches read. Changing one of them needs no rebuild."""
    default_match: ClassVar[str] = "words"
    has_projections: ClassVar[bool] = False
    """Each searched column contains texts by locale, which `Store.projections` returns."""

    @classmethod
    def config_keys(cls) -> set[str]:
        return {*cls.__struct_fields__, "query_file"}

    def query_time_settings(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.query_time}

    def stored_settings(self) -> dict[str, Any]:
        return {k: v for k, v in structs.asdict(self).items() if k not in self.query_time}

    def check(self) -> None:
        """Raise ConfigError for a value that cannot work. The message begins with the key."""
        if self.match not in (None, "words", "best", "contains"):
            raise ConfigError('match: write "words", "best" or "contains".')

    def weighted_columns(self, searched: list[str]) -> list[str]:
        """Return the columns that `weights` may name.

        Raises QueryError if this kind of index cannot search these columns.
        """
        return searched

    def analysis(self) -> str | None:
        """Name the version of the text analysis. An index is rebuilt when the name changes."""
        return None

    def stemmed_language(self) -> str | None:
        return None

    def embedder_used(self) -> Embedder | None:
        """Return the embedder, if any. It embeds the texts on the `embed` queue, and each query."""
        return None

    def public_table(self, index: str) -> str | None:
        """Name the FTS5 table that an application may query with its own SQL, if there is one."""
        return None
