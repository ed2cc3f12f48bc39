"""Recognises credentials, which must never be searchable. When in doubt, a column counts as one."""

import re
from collections.abc import Sequence

from ftsync.init.names import ending, exactly, having

_PURPOSES = (
    "api|private|access|secret|session|signing|encryption|license|licence|client|stream|reset|backup"
    "|recovery|verify|verification|confirm|confirmation|auth|authorization|invite|invitation"
    "|activation|unlock|security|login|magic|device|share|unsubscribe|remember|factor|ssh|priv"
)
_is_credential_name = having(
    r"\w*(?:passw(?:or)?d|passphrase|passcode|secret|token|credential|apikey)s?",
    r"passw\w+|(?:db|user|admin|root|mail|smtp|ftp)?(?:pass|pwd?)|psk|hash(?:ed)?|salt|digest|nonce|cookies?|jwt|bearer|sid|csrf|signature",
    r"[th]?otp|mfa|2fa|tfa|pin|cv[vc]|ssn|iban|encrypted|ciphertext|dsn|authorization|webhook",
    rf"(?:{_PURPOSES}) ?(?:key|code|link|url|answer|phrase)s?",
    r"session ?(?:id|data)|(?:card|account|security) number|credit card|connection string",
)
is_credential_table = ending(
    r"\w*(?:session|token|password|credential|secret|nonce|cookie|apikey|passkey)s?",
    r"(?:verification|invite|invitation|authenticator|challenge|grant|otp|totp|mfa)s?",
    r"\w*(?:otp|static)device|session \w+|password \w+|oauth\d? .*",
    rf"(?:{_PURPOSES}) (?:key|code|link)s?",
)
"""Matches tables of credentials, whatever their columns are called. Callers exempt titled tables."""

is_value_of_pair = ending("value", "val")
# LIKE patterns that exclude JSON keys at indexing time, since the sample may have missed some.
CREDENTIAL_PATTERNS = ("%passw%", "%secret%", "%token%", "%api%key%")

_is_name_of_pair = ending("name", "key", "setting", "option", "variable")
_may_be_random_secret = ending("key", "code", "value", "auth", "keys", "codes")
_is_public_identifier = exactly("id", r".*\b(?:uuid|guid|id|ids|slug|sku|isbn|sha\d*)")

_KNOWN_FORMAT = re.compile(
    r"""^(?:\$(?:2[abxy]?|argon2\w*|scrypt|pbkdf2[\w-]*|[156PHy])\$|(?:pbkdf2|argon2|bcrypt|scrypt)\w*[$:])
      | ^eyJ[\w-]{8,}\.[\w-]{8,}\.
      | ^-----BEGIN\ [A-Z\ ]*PRIVATE\ KEY
      | ^(?:[sr]k[_-](?:live_|test_)?|gh[pousr]_|github_pat_|glpat-|xox[a-z]-|AKIA|AIza|whsec_)[\w-]{16,}$
      | ^[a-z][\w+.-]*://[^/\s:@]*:[^/\s@]+@
      | ^otpauth://""",
    re.VERBOSE,
)
# Matches a credential setting anywhere in YAML, JSON, serialized PHP, a URL or a connection string.
_SETTING = re.compile(
    r"""(?:passw(?:or)?d|pwd|secret|token|api.?key)\w{0,20}["']?(?:=|:\ ?|;s:)\S
      | ://(?:gh[pousr]_|github_pat_|glpat-)[\w-]{1,200}@ | ://hooks\.slack\.com/""",
    re.VERBOSE | re.IGNORECASE,
)
_RANDOM = re.compile(r"(?=.*\d.*\d)(?=.*[A-Za-z])(?=.*[A-Za-z\d]{12})[\w+/=-]{20,512}", re.ASCII)


def is_credential_name(name: str) -> bool:
    return _is_credential_name(re.sub(r"(?<=[A-Za-z])\d+$", "", name))


def sets_credential(texts: Sequence[str]) -> bool:
    """Return whether any text sets a credential. Prose that quotes such a setting also matches."""
    return any(map(_SETTING.search, texts))


def names_credentials(name: str, texts: Sequence[str]) -> bool:
    """Return whether this is the name column of name-value pairs, and one name is a credential's."""
    return _is_name_of_pair(name) and any(" " not in t and is_credential_name(t) for t in texts)


def is_random(text: str) -> bool:
    """Return whether the text looks like a token, a UUID or a digest, and not like typed words."""
    return len(text) <= 512 and bool(_RANDOM.fullmatch(text))


def is_credential(name: str, texts: Sequence[str]) -> bool:
    """Judge a column or a JSON key by its name and by `texts`, a sample of its values."""
    if is_credential_name(name) or any(_KNOWN_FORMAT.match(text) for text in texts):
        return True
    random = sum(map(is_random, texts))
    if _may_be_random_secret(name):
        return random > 0
    return random * 2 > len(texts) and not _is_public_identifier(name)
