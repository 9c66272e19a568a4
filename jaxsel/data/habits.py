"""What to write in a formula, for those who wrote it as Stata or R would have it."""

import re

#: Each habit's pattern, and the advice, in which \1 is what the pattern captured.
_ADVICE = {
    r"(?<![\w.])i(?:b\d+)?\.([^\W\d]\w*)": r"For a dummy for each level of \1, write C(\1).",
    r"(?<![\w.])c\.([^\W\d]\w*)": r"A numeric column needs no prefix: write \1.",
    r"(?<![\w.])(?:as\.)?factor\(([^(),]+)\)": r"For a dummy for each level of \1, write C(\1).",
    r"#": "Write a:b for an interaction, and a * b for one with its main effects.",
    r"(?<![\w.])ln\(": "The natural logarithm is log().",
    r"(?<![\w.])(?:ifelse|cond)\(": "To choose by a condition, write where(condition, a, b).",
    r"\w\*\s*(?:\+|$)|(?:^|[\s+])\.(?:$|[\s+-])": (
        "A formula has no wildcards. List the columns, as ' + '.join(names) does."
    ),
}


def habit_advice(text: str) -> str:
    """A sentence on each such habit in the text, each after a space."""
    found = [(re.search(pattern, text), advice) for pattern, advice in _ADVICE.items()]
    return "".join(f" {match.expand(advice)}" for match, advice in found if match)
