"""English function words, which shape a question but say nothing about its subject.

Documents seldom ask questions, so `what` and `how` are rare in them. Ranking by rarity alone would
give such words too much weight.
"""

FUNCTION_WORDS = frozenset(
    """
    a an the this that these those some any such
    what which who whom whose when where why how
    i me my we our you your he his she her it its they their them there
    am is are was were be been being do does did has have had
    can could may might must shall should will would
    and or but if so than then as not
    about at by for from in into of on to with
    """.split()  # noqa: SIM905
)
