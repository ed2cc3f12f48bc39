"""The committed CLDR tables, against Babel's. If these fail, run `make js-data`."""

from babel import localedata
from babel.core import get_cldr_version, get_global, parse_locale

from ftsync.text import locales


def test_aliases_and_parents_are_those_of_babel():
    tables = locales._cldr()
    assert f"Unicode CLDR {get_cldr_version()} (© Unicode, Inc." in tables["about"]
    assert tables["aliases"] == get_global("language_aliases")
    assert tables["parents"] == get_global("parent_exceptions")


def test_the_languages_are_those_for_which_babel_has_a_locale():
    languages = {name for name in localedata.locale_identifiers() if "_" not in name}
    assert locales._cldr()["languages"] == languages
    assert locales.is_cldr_language("pt")
    assert not locales.is_cldr_language("url")


def test_each_language_and_region_has_the_script_that_babel_gives():
    likely = get_global("likely_subtags")
    assert locales._cldr()["scripts"].keys() <= likely.keys()
    for name, full in likely.items():
        language, region, script, *_ = parse_locale(name)
        if not script:
            assert locales._likely_script(language, region or "") == parse_locale(full)[2], name
    assert locales._likely_script("zh", "FR") == "Hans"  # a region with no entry of its own
