"""Guesses what a column is for, from its name, its declared type and a sample of its values."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto

import orjson

from ftsync.init import credentials
from ftsync.init.credentials import is_credential, is_random, names_credentials, sets_credential
from ftsync.init.names import ending, exactly, having, words
from ftsync.plan.schema import Column
from ftsync.text.locales import canonical, is_cldr_language

# A status or a tag is shorter than this.
MAX_ITEM_CHARACTERS = 60


class Role(Enum):
    CREDENTIAL = auto()
    TEXT = auto()
    JSON = auto()
    """JSON whose string values are searched."""
    TRANSLATIONS = auto()
    """A JSON object of texts by locale."""
    LIST = auto()
    """A JSON array of short texts."""
    COMMA_LIST = auto()
    CATEGORY = auto()
    FLAG = auto()
    DATE = auto()
    NUMBER = auto()
    """A number that people filter by, such as a year or a price."""
    SLUG = auto()
    """A slug or a path, from which the application builds a hit's URL."""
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
_is_slug = exactly("slug|url path|permalink")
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
    """The name as the schema spells it."""
    role: Role
    values: Sequence[object] = ()
    """The sampled values, with no nulls."""
    is_markup: bool = False
    skipped_keys: tuple[str, ...] = ()
    """The JSON keys whose values are not meant for people, and so are not searched."""
    locales: tuple[str, ...] = ()
    """The locales of a column of translations, commonest first."""

    @property
    def texts(self) -> list[str]:
        return _texts(self.values)

    @property
    def is_opaque(self) -> bool:
        """Whether nobody would search for this column's values if it were the key."""
        if not self.values:
            return self.role is not Role.TEXT
        return not self.texts or _mostly(is_random, self.texts)


def classify(name: str, column: Column, values: Sequence[object], *, is_json: bool) -> Field:
    """Guess the column's role. `is_json` says whether the schema declares the column as JSON."""
    texts, stores_text = _texts(values), _stores_text(column, values)
    is_dated = bool(re.search("DATE|TIME", column.declared))
    is_boolean = {str(value).lower() for value in values} <= _BOOLEANS and not is_dated
    if "BOOL" in column.declared or (_is_flag(name) and is_boolean and (values or not stores_text)):
        return Field(name, Role.FLAG, values)
    if is_dated or _mostly(_ISO_DATE.fullmatch, texts) or (_is_date(name) and not texts):
        return Field(name, Role.DATE, values)
    if is_owner(name) and words(name) != "author":
        return Field(name, Role.OTHER, values)
    # A number can be a PIN, but `input_tokens` is a count.
    if is_credential(name, texts) and (stores_text or not words(name).endswith("tokens")):
        return Field(name, Role.CREDENTIAL)
    if _is_number(name):
        return Field(name, Role.NUMBER, values)
    if is_category(name) and all(len(text) < MAX_ITEM_CHARACTERS for text in texts):
        return Field(name, Role.CATEGORY, values)
    if not stores_text or _mostly(_DECIMAL.fullmatch, texts):
        return Field(name, Role.OTHER, values)
    if _is_slug(name):
        return Field(name, Role.SLUG, values)
    documents = list(_parsed(texts))
    if (documents and len(documents) * 2 >= len(texts)) or (is_json and not texts):
        return _classify_json(name, values, documents)
    # Text that starts like JSON may be JSON that the sample cut short, so check it even in prose.
    non_prose = [t for t in texts if t[0] in "{[" or not (is_prose(name) or is_title(name))]
    if sets_credential(non_prose):
        return Field(name, Role.CREDENTIAL)
    if _is_machine(name) or _mostly(is_random, texts):
        return Field(name, Role.OTHER, values)
    if _is_tags(name) and any("," in text for text in texts):
        return Field(name, Role.COMMA_LIST, values)
    return Field(name, Role.TEXT, values, _has_markup(texts) or "html" in words(name).split())


def _stores_text(column: Column, values: Sequence[object]) -> bool:
    if not values:
        return column.affinity == "TEXT" or column.declared in ("", "STRING", "JSON", "JSONB")
    types = [type(value) for value in values]
    return bytes not in types and types.count(str) * 2 > len(types)


def _classify_json(name: str, values: Sequence[object], documents: list[object]) -> Field:
    by_key: dict[str, list[str]] = defaultdict(list)
    for key, text in _strings(documents, name):
        by_key[key].append(text)
    has_values = any(map(credentials.is_value_of_pair, by_key))
    if any(
        is_credential(key, texts) or (has_values and names_credentials(key, texts))
        for key, texts in by_key.items()
    ):
        return Field(name, Role.CREDENTIAL)
    strings = [text for texts in by_key.values() for text in texts]
    if _is_machine(name):
        return Field(name, Role.OTHER, values)
    if strings and all(map(_is_translations, documents)):
        objects = [document for document in documents if isinstance(document, dict)]
        tags = Counter(canonical(key) for document in objects for key in document)
        locales = tuple(tag for tag, _ in tags.most_common() if tag)
        return Field(name, Role.TRANSLATIONS, strings, _has_markup(strings), locales=locales)
    is_flat = all(
        isinstance(document, list)
        and all(isinstance(item, str) and len(item) < MAX_ITEM_CHARACTERS for item in document)
        for document in documents
    )
    if is_flat and len(documents) == len(_texts(values)) and (strings or _is_tags(name)):
        return Field(name, Role.LIST, strings)
    skipped = {key for key in by_key if _is_machine(key) or _mostly(is_random, by_key[key])}
    # Editors of rich text store blocks, each with an id and a type that say nothing to a reader.
    if is_prose(name):
        skipped.update(_STRUCTURAL_KEYS)
    searched = [text for key, texts in by_key.items() if key not in skipped for text in texts]
    if not searched and not is_prose(name):
        return Field(name, Role.OTHER, values)
    return Field(name, Role.JSON, searched, _has_markup(searched), tuple(sorted(skipped)))


def _texts(values: Sequence[object]) -> list[str]:
    return [value for value in values if isinstance(value, str) and value.strip()]


def _mostly(test: Callable[[str], object], texts: Sequence[str]) -> bool:
    return sum(bool(test(text)) for text in texts) * 2 > len(texts)


def _has_markup(texts: Sequence[str]) -> bool:
    """Return whether the column is HTML. A few texts that merely quote a tag are not enough."""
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
    """Yield (key, string) for each string in the JSON, using the nearest enclosing key.

    Everything nested under a credential's key is reported with that key.
    """
    stack = [(key, document)]
    while stack:
        key, value = stack.pop()
        if isinstance(value, str):
            yield key, value
        elif isinstance(value, dict):
            is_secret = is_credential(key, ())
            stack += [(key if is_secret else name, inner) for name, inner in value.items()]
        elif isinstance(value, list):
            stack += [(key, inner) for inner in value]


def _is_translations(document: object) -> bool:
    if not isinstance(document, dict):
        return False
    languages = {(canonical(key) or "").partition("-")[0] for key in document}
    return (
        all(isinstance(text, str | None) for text in document.values())
        and all(map(is_cldr_language, languages))
        and not (languages and languages <= _UNLIKELY_LOCALES)
    )
