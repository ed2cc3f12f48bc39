"""The settings of an `fts` index."""

from ftsync.indexes.spec import IndexSpec
from ftsync.text.folding import ANALYSIS_VERSION
from ftsync.text.locales import canonical
from ftsync.text.words import has_stemmer, stemmer_version
from ftsync_producers.shared.errors import ConfigError

IDENTIFIERS = "identifiers"
"""The extra FTS5 column that contains the parts of identifiers."""


class FtsSpec(IndexSpec, frozen=True):
    tokenizer: str | None = None
    table: str | None = None
    identifiers: bool = False
    language: str | None = None

    @property
    def has_trigrams(self) -> bool:
        return "trigram" in (self.tokenizer or "").lower()

    def check(self) -> None:
        super().check()
        if self.identifiers and self.tokenizer is None:
            raise ConfigError("identifiers: needs a tokenizer that keeps them whole. Set one.")
        if self.language is None:
            return
        if self.tokenizer:
            raise ConfigError("language: is for ftsync's own analysis. Remove the tokenizer.")
        if not (canonical(self.language) and has_stemmer(self.language)):
            raise ConfigError('language: write the tag of one that Snowball stems, such as "en".')

    def weighted_columns(self, searched: list[str]) -> list[str]:
        return [*searched, IDENTIFIERS] if self.identifiers else searched

    def analysis(self) -> str | None:
        if self.language:
            return f"{ANALYSIS_VERSION} snowball {stemmer_version()}"
        return str(ANALYSIS_VERSION) if self.identifiers or not self.tokenizer else None

    def stemmed_language(self) -> str | None:
        return self.language

    def public_table(self, index: str) -> str:
        return self.table or f"{index}_fts"
