import unicodedata

import pytest

from ftsync.text.locales import canonical, fallback_chain


def nfd(text):
    return unicodedata.normalize("NFD", text)


# The text, queries that must find it, and queries that must not.
CASES = [
    ("红色雨伞很轻", ["雨伞", "伞"], ["伞雨"]),
    ("東京でコーヒーを飲む", ["コーヒー", "ｺｰﾋｰ", "東京"], ["コービー"]),
    ("がっこう", [nfd("がっこう")], ["かっこう"]),
    ("우산을 샀다", ["우산", nfd("우산")], ["우사"]),
    (nfd("가방을 샀다"), ["가방", nfd("가방")], ["을샀"]),
    ("ร้านนี้ขายกาแฟร้อน", ["กาแฟ"], []),
    ("ข้าว", ["ข้าว"], ["ข่าว", "ขาว"]),
    ("ຂ້ອຍມັກກາເຟ", ["ກາເຟ"], ["ຂ່ອຍ"]),
    ("ខ្ញុំចូលចិត្ត\u200bកាហ្វេ", ["កាហ្វេ", "ចិត្តកា"], []),
    ("ကျွန်တော်ကော်ဖီကြိုက်တယ်", ["ကော်ဖီ"], []),
    ("दिल", ["दिल"], ["दाल", "दल"]),
    ("ज़रूर पड़ा", ["जरूर"], ["पडा"]),
    ("கல்", ["கல்"], ["கால்"]),
    ("Gießkanne", ["giesskanne", "GIEẞKANNE"], []),
    ("Acme™ footnote¹ 1990–1995 don´t", ["acme", "footnote", "1990-1995", "don't"], []),
    ("น้ำดื่ม ทำงาน", ["น้ำ", "ทำ"], []),
    ("Երևան", ["ԵՐԵՎԱՆ"], []),
    ("Irmak", ["ırmak", "irmak"], []),
    ("IRON İzmir", ["iron", "izmir"], []),
    ("Água", ["agua", "ÁGUA", nfd("água")], []),
    ("Łódź Søren Đường", ["lodz", "soren", "duong"], []),
    ("ΟΔΟΣ Αθήνα", ["οδός", "αθηνα"], []),
    ("ёлка мой за́мок", ["елка", "МОЙ", "замок"], ["мои"]),
    ("الْكِتَابُ أحمد", ["الكتاب", "احمد", "الکتاب"], []),
    ("שָׁלוֹם", ["שלום"], []),
    ("می\u200cخواهم ۱۲۳", ["میخواهم", "123"], []),
    ("Ｆｕｌｌ ﬁne l’été", ["full", "fine", "l'ete"], []),
]


@pytest.mark.parametrize(
    ("kind", "match"), [("fts", "words"), ("localized", "words"), ("localized", "contains")]
)
def test_each_script_folds_what_people_omit_and_keeps_what_differs(make, kind, match):
    project = make(
        "CREATE TABLE t (id INTEGER PRIMARY KEY, body)",
        indexes={"t": {"kind": kind, "query": "SELECT * FROM t", "key": "id"}},
    )
    with project.plain() as db:
        db.executemany("INSERT INTO t VALUES (?, ?)", enumerate(case[0] for case in CASES))
    project.apply()
    for key, (text, found, not_found) in enumerate(CASES):
        for query in found:
            hits = [
                hit
                for hit in project.searcher.search("t", query, match=match).hits
                if hit.key == key
            ]
            assert [hit.fields["body"] for hit in hits] == [text], query
            assert "<mark>" in hits[0].snippet, query
        assert [query for query in not_found if key in project.search(query, match=match)] == []


@pytest.mark.parametrize(
    ("typed", "tag"),
    [
        ("pt_BR", "pt-BR"),
        ("PT-br", "pt-BR"),
        ("zh_hant_tw", "zh-Hant-TW"),
        ("es-419", "es-419"),
        ("de-1996", "de-1996"),
        ("title", None),
        ("", None),
    ],
)
def test_tags_are_read_in_any_case_and_separator(typed, tag):
    assert canonical(typed) == tag


STORED = "en en-001 en-GB pt pt-PT pt-BR es es-419 zh zh-Hant zh-TW sr sr-Latn no he de".split()  # noqa: SIM905


@pytest.mark.parametrize(
    ("requested", "chain"),
    [
        ("pt-BR", "pt-BR pt en"),
        ("pt-AO", "pt-PT pt en"),
        ("es-MX", "es-419 es en"),
        ("en-AU", "en-001 en"),
        ("zh-TW", "zh-TW zh-Hant en"),
        ("zh-MO", "zh-Hant en"),
        ("zh-Hans-CN", "zh en"),
        ("sr-Latn-RS", "sr-Latn en"),
        ("sr-RS", "sr en"),
        ("nb-NO", "no en"),
        ("iw", "he en"),
        ("de-CH-1996", "de en"),
        ("de-u-co-phonebk", "de en"),
        ("fr", "en"),
    ],
)
def test_a_request_falls_back_by_cldr_and_keeps_its_script(requested, chain):
    assert fallback_chain(requested, "en", STORED) == chain.split()
