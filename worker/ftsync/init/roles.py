"""What a column is for, judged by its name, its declared type and a sample of its values."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import orjson
from babel import localedata

from ftsync.init.credentials import (
    holds_setting,
    is_credential,
    is_random,
    is_value_of_pair,
    names_credentials,
)
from ftsync.init.names import ending, exactly, having, words
from ftsync.plan.schema import Column
from ftsync.text.locales import canonical

# Longer text is no status and no tag.
MAX_ITEM_CHARACTERS = 60


class Role(Enum):
    CREDENTIAL = auto()
    TEXT = auto()
    JSON = auto()
    """Its strings are searched."""
    TRANSLATIONS = auto()
    """A JSON object of texts by locale."""
    LIST = auto()
    """A JSON array of short texts."""
    COMMA_LIST = auto()
    CATEGORY = auto()
    FLAG = auto()
    DATE = auto()
    NUMBER = auto()
    """One that people filter by."""
    ADDRESS = auto()
    """What a hit's link is made from."""
    OTHER = auto()


SEARCHED = {Role.TEXT, Role.JSON, Role.TRANSLATIONS, Role.LIST, Role.COMMA_LIST}

is_title = exactly(
    r"(?:(?!seo|meta|og|draft|sub|job)\w+ )?title|headline|heading|subject|tit[er]+l?"
)
is_label = ending(r"(?:first|last|full|display|nick|file)?name|label|title")
is_prose = ending(
    "body|content|text|description|desc|summary|abstract|intro|excerpt|bio|about|notes?|message",
    "comments?|caption|answer|question|lyrics|html|markdown|instructions|details",
)
is_email = having("e ?mail")
is_category = ending(
    "status|state|kind|type|visibility|priority|severity|resolution|stage|role|queue",
    "locale|lang|language|language code|mime|mimetype|format|currency|scope",
)
is_owner = exactly(
    r"(?:owner|user|author|creator|account|tenant|org|organi[sz]ation|team|workspace|site|assignee"
    r"|assigned to|\w+ed by(?: user)?)(?: ?id| uuid)?"
)
_is_tags = ending("tags|keywords|labels|categories|genres|topics")
_is_date = ending(r"at|on|date|\w*time|timestamp|created|updated|modified|added|published|utc|due")
_is_number = exactly(r"(?:\w+ )?(?:year|price|rating|stars)")
_is_flag = exactly(
    r"(?:is|has) .*|live|draft|public|private|shared|active|visible|hidden|spam|\w+ed"
)
_is_address = exactly("slug|url path|permalink")
_is_machine = having(
    r"ids?|\w*[gu]uid|sha\d*|md5|checksum|etag|fingerprint|ip|remote addr|user agent|timezone|tz",
    r"(?:image|avatar|icon|favicon|thumbnail|photo|logo|picture|cover)(?= url| path| file|$)",
    r"file$|path$|sort$|draft|normali[sz]ed|encod\w+|template$|css|schema|settings|config|options",
)
_STRUCTURAL_KEYS = ("id", "type")

_MARKUP = re.compile(
    r"</(?:p|div|span|a|b|i|em|strong|li|h[1-6]|td|pre|code|blockquote)>|<(?:br|p|img)[\s/>]", re.I
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d(?:[ T]\d\d:\d\d[\d:.+ Z-]*)?")
_DECIMAL = re.compile(r"-?\d+\.\d+")
_BOOLEANS = {"0", "1", "t", "f", "true", "false", "y", "n", "yes", "no"}
# Common keys of JSON objects that happen to be language codes too.
_UNLIKELY_LOCALES = {"id", "to", "no", "as", "is", "os", "or", "so", "an", "tag", "lat", "min"}


@dataclass(frozen=True)
class Field:
    name: str
    """As declared."""
    role: Role
    values: Sequence[object] = ()
    """The sample, with no nulls."""
    is_markup: bool = False
    skipped_keys: tuple[str, ...] = ()
    """In JSON: the keys whose values are for machines."""
    locales: tuple[str, ...] = ()
    """Of translations, commonest first."""

    @property
    def texts(self) -> list[str]:
        return _texts(self.values)

    @property
    def is_opaque(self) -> bool:
        """As a key, it is nothing that a person would search for."""
        if not self.values:
            return self.role is not Role.TEXT
        return not self.texts or _mostly(is_random, self.texts)


def judge(name: str, column: Column, values: Sequence[object], *, is_json: bool) -> Field:
    """`is_json` says that the schema declares it so."""
    texts, holds_text = _texts(values), _holds_text(column, values)
    is_dated = bool(re.search("DATE|TIME", column.declared))
    is_boolean = {str(value).lower() for value in values} <= _BOOLEANS and not is_dated
    if "BOOL" in column.declared or (_is_flag(name) and is_boolean and (values or not holds_text)):
        return Field(name, Role.FLAG, values)
    if is_dated or _mostly(_ISO_DATE.fullmatch, texts) or (_is_date(name) and not texts):
        return Field(name, Role.DATE, values)
    if is_owner(name) and words(name) != "author":
        return Field(name, Role.OTHER, values)
    # A number can be a PIN, but `input_tokens` is a count.
    if is_credential(name, texts) and (holds_text or not words(name).endswith("tokens")):
        return Field(name, Role.CREDENTIAL)
    if _is_number(name):
        return Field(name, Role.NUMBER, values)
    if is_category(name) and all(len(text) < MAX_ITEM_CHARACTERS for text in texts):
        return Field(name, Role.CATEGORY, values)
    if not holds_text or _mostly(_DECIMAL.fullmatch, texts):
        return Field(name, Role.OTHER, values)
    if _is_address(name):
        return Field(name, Role.ADDRESS, values)
    documents = list(_parsed(texts))
    if (documents and len(documents) * 2 >= len(texts)) or (is_json and not texts):
        return _judge_json(name, values, documents)
    # What opens like JSON may be JSON that was too long to sample whole.
    if holds_setting([t for t in texts if t[0] in "{[" or not (is_prose(name) or is_title(name))]):
        return Field(name, Role.CREDENTIAL)
    if _is_machine(name) or _mostly(is_random, texts):
        return Field(name, Role.OTHER, values)
    if _is_tags(name) and any("," in text for text in texts):
        return Field(name, Role.COMMA_LIST, values)
    return Field(name, Role.TEXT, values, _has_markup(texts) or "html" in words(name).split())


def _holds_text(column: Column, values: Sequence[object]) -> bool:
    if not values:
        return column.affinity == "TEXT" or column.declared in ("", "STRING", "JSON", "JSONB")
    kinds = [type(value) for value in values]
    return bytes not in kinds and kinds.count(str) * 2 > len(kinds)


def _judge_json(name: str, values: Sequence[object], documents: list[object]) -> Field:
    by_key: dict[str, list[str]] = defaultdict(list)
    for key, text in _strings(documents, name):
        by_key[key].append(text)
    has_values = any(map(is_value_of_pair, by_key))
    if any(
        is_credential(key, texts) or (has_values and names_credentials(key, texts))
        for key, texts in by_key.items()
    ):
        return Field(name, Role.CREDENTIAL)
    strings = [text for texts in by_key.values() for text in texts]
    if _is_machine(name):
        return Field(name, Role.OTHER, values)
    if strings and all(map(_is_translations, documents)):
        tags = Counter(
            canonical(key) for each in documents if isinstance(each, dict) for key in each
        )
        locales = tuple(tag for tag, _ in tags.most_common() if tag)
        return Field(name, Role.TRANSLATIONS, strings, _has_markup(strings), locales=locales)
    is_flat = all(
        isinstance(each, list)
        and all(isinstance(item, str) and len(item) < MAX_ITEM_CHARACTERS for item in each)
        for each in documents
    )
    if is_flat and len(documents) == len(_texts(values)) and (strings or _is_tags(name)):
        return Field(name, Role.LIST, strings)
    skipped = {
        key for key, texts in by_key.items() if _is_machine(key) or _mostly(is_random, texts)
    }
    # Editors of rich text store blocks, each with an id and a type that say nothing to a reader.
    if is_prose(name):
        skipped.update(_STRUCTURAL_KEYS)
    kept = [text for key, texts in by_key.items() if key not in skipped for text in texts]
    if not kept and not is_prose(name):
        return Field(name, Role.OTHER, values)
    return Field(name, Role.JSON, kept, _has_markup(kept), tuple(sorted(skipped)))


def _texts(values: Sequence[object]) -> list[str]:
    return [value for value in values if isinstance(value, str) and value.strip()]


def _mostly(test: Callable[[str], object], texts: Sequence[str]) -> bool:
    return sum(bool(test(text)) for text in texts) * 2 > len(texts)


def _has_markup(texts: Sequence[str]) -> bool:
    """A few notes that quote a tag do not make a column HTML."""
    marked = [text for text in texts if _MARKUP.search(text)]
    opening = sum(text.lstrip()[0] == "<" and text.rstrip()[-1] == ">" for text in marked)
    return len(marked) * 3 > len(texts) or opening * 20 > len(texts)


def _parsed(texts: Sequence[str]) -> Iterator[object]:
    for text in texts:
        if text.lstrip().startswith(("{", "[")):
            try:
                yield orjson.loads(text)
            except orjson.JSONDecodeError:
                continue


def _strings(document: object, key: str) -> Iterator[tuple[str, str]]:
    """Each string, with the nearest key above it. A credential's key names all that is below."""
    stack = [(key, document)]
    while stack:
        key, value = stack.pop()
        if isinstance(value, str):
            yield key, value
        elif isinstance(value, dict):
            is_secret = is_credential(key, ())
            stack += [(key if is_secret else own, inner) for own, inner in value.items()]
        elif isinstance(value, list):
            stack += [(key, inner) for inner in value]


def _is_translations(document: object) -> bool:
    if not isinstance(document, dict):
        return False
    languages = {(canonical(key) or "").partition("-")[0] for key in document}
    return (
        all(isinstance(text, str | None) for text in document.values())
        and all(language and localedata.exists(language) for language in languages)
        and not (languages and languages <= _UNLIKELY_LOCALES)
    )
