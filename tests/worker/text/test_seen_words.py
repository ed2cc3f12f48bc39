import random

from ftsync.text import seen_words


def test_no_piece_is_held_back_before_it_has_been_let_through(monkeypatch):
    monkeypatch.setattr(seen_words, "SLOT_BITS", 8)
    dice, sifting, passed, total = random.Random(0), seen_words.SeenWords(), set(), 0
    known = [
        (b"abcdefghijklmnopqrs"[:n] + end).decode()
        for n in range(19)
        for end in (b"x", "é".encode())
    ]
    for _ in range(200):
        text = (
            dice.choice([" ", "\n ", "\t"]).join(dice.choices(known, k=dice.randrange(9))).encode()
        )
        unseen = sifting.unseen(text)
        assert set(text.split()) - passed <= unseen <= set(text.split())
        passed, total = passed | unseen, total + len(unseen)
    assert len(known) <= total < 400
