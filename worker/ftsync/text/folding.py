"""Folds text to the form in which it is compared.

Folding removes differences of case, width and Unicode normal form, and the marks that people leave
out when typing. It keeps marks that make a different word: Thai tones, Indic vowel signs, Japanese
voicing, the breve of й.
"""

import re
import unicodedata

# Stored with each index that uses the analysis. Raise it with any change to what is indexed.
ANALYSIS_VERSION = 1

_OMITTED = re.compile(
    "["
    "\u0300-\u036f\u1ab0-\u1aff\u1dc0-\u1dff"  # accents of Latin, Greek and Cyrillic
    "\u0591-\u05bd\u05bf\u05c1\u05c2\u05c4\u05c5\u05c7"  # Hebrew points and cantillation
    "\u0610-\u061a\u0640\u064b-\u0652\u0656-\u065f\u0670"  # Arabic vowels and tatweel
    "\u06d6-\u06dc\u06df-\u06e4\u06e7\u06e8\u06ea-\u06ed"  # Quranic annotation
    "\u0711\u0730-\u074a"  # Syriac vowels
    "\u180b-\u180d\ufe00-\ufe0f\U000e0100-\U000e01ef"  # variation selectors
    "]"
)
# On these letters a nukta marks a borrowed sound, and is often left out. On other letters it is
# part of the spelling.
_LOAN_NUKTA = re.compile("(?<=[कखगजफ])\u093c")
# These are separate letters of their alphabets, although Unicode can decompose them.
_WHOLE_LETTERS = frozenset("йїўѓќӣӯӂӑӓӗӝӟӥӧӱӳӵӹ")
_SPELLINGS = {
    **dict(zip("ıøłđðħŧ", "iolddht", strict=True)),
    "æ": "ae",
    "œ": "oe",
    **dict.fromkeys("\u2018\u2019\u02bb\u02bc\u05f3", "'"),
    **dict.fromkeys("\u201c\u201d\u05f4", '"'),
    **dict.fromkeys("\u2010\u2011\u2012\u2013\u2014\u2212\u05be", "-"),
    **dict.fromkeys("\u0622\u0623\u0625\u0671", "\u0627"),  # alef, with and without hamza
    **dict.fromkeys("\u0649\u06cc", "\u064a"),  # the yeh of each keyboard
    "\u06a9": "\u0643",  # keheh as kaf
    "\u0629": "\u0647",  # teh marbuta as heh
    # Malayalam chillus and Bengali khanda ta, which older text spells with a joiner.
    **{
        chr(0x0D7A + n): f"{consonant}\u0d4d"
        for n, consonant in enumerate("\u0d23\u0d28\u0d30\u0d32\u0d33\u0d15")
    },
    "\u09ce": "\u09a4\u09cd",
}
_SPACES = re.compile("  +")


class _Characters(dict[int, str]):
    """A table for `str.translate` that folds each character the first time it is looked up."""

    def __missing__(self, code: int) -> str:
        folded = self[code] = _fold_character(chr(code))
        return folded


def _fold_character(character: str) -> str:
    category = unicodedata.category(character)
    if character.isspace() or category == "Cc":
        return " "
    if category in ("Cf", "Cs") or _OMITTED.match(character):
        return ""
    if category == "Nd":
        return str(unicodedata.decimal(character))
    if category[0] == "L" and character.lower() not in _WHOLE_LETTERS:
        bare = _OMITTED.sub("", unicodedata.normalize("NFD", character))
        character = unicodedata.normalize("NFC", bare)
    return "".join(_SPELLINGS.get(part, part) for part in character.casefold())


_CHARACTERS = _Characters()


def fold(text: str) -> str:
    """Fold text, and turn each run of spaces and control characters into one space."""
    folded = unicodedata.normalize("NFKC", text.replace("\u00b4", "'")).translate(_CHARACTERS)
    if not folded.isascii():
        # Dropping a joiner can bring together two characters that compose.
        folded = _LOAN_NUKTA.sub("", unicodedata.normalize("NFC", folded))
        folded = folded.replace("\u0565\u0582", "\u0565\u057e")  # Armenian "ev", spelled two ways
    return _SPACES.sub(" ", folded) if "  " in folded else folded
