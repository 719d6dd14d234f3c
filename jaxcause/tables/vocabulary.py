"""The words by which labels are put in order. Phrases are written without their spaces."""


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


def _scale(text: str) -> dict[str, int]:
    """Each word's step, where `<` separates the steps."""
    return {word: step for step, words in enumerate(text.split("<")) for word in words.split()}


_EARLY = """before pre old older previous prev prior past earlier early initial original legacy
    former start begin beginning baseline base historic historical yesterday
    alt vorher vor avant ancien antes viejo"""
_LATE = """after post new newer later late next end endline followup final future tomorrow
    updated revised latest neu nachher nach après apres nouveau después despues depois nuevo"""
_NOW = "during mid middle midline interim current curr this now today present existing recent"

SCALES = [
    _scale(text)
    for text in (
        f"{_EARLY} < {_NOW} < {_LATE}",
        "last then reference ref < this current now today < next",
        "first one < second two < third three < fourth four < fifth five < sixth six < last",
        "morning am < noon midday < afternoon pm < evening < night",
        "none zero < low small < medium mid moderate < high large",
        "no n false f off absent disabled inactive without < yes y true t on present enabled active"
        " with",
        "train training < validation < test production serving",
        "source champion < target challenger",
    )
]
FIRST = _set(_EARLY)
LAST = _set(f"{_LATE} treatment treated treat test variant variation intervention experimental")

# A control's names, from the plainest down.
CONTROLS = _set("control controls ctrl ctl placebo holdout holdback sham kontrolle témoin")
UNTREATED = _set(
    """baseline untreated unexposed none nothing vehicle saline waitlist waitinglist comparison
    comparator reference usualcare standardcare standardofcare soc treatmentasusual tau
    businessasusual bau statusquo"""
)
USUAL = _set("default standard usual original")
NEGATIONS = _set("no not non without")
FILLERS = _set("group arm condition cohort sample period the")

CYCLES = [
    _scale(text)
    for text in (
        "january jan < february feb < march mar < april apr < may < june jun < july jul"
        " < august aug < september sep sept < october oct < november nov < december dec",
        "monday mon < tuesday tue tues < wednesday wed < thursday thu thur thurs < friday fri"
        " < saturday sat < sunday sun",
        "spring < summer < autumn fall < winter",
    )
]
CYCLE_LENGTHS = {"q": 4, "quarter": 4, "qtr": 4}
VERSIONS = _set("v ver version release build")
DAYS = {
    word: days
    for days, words in {
        1 / 1440: "min mins minute minutes",
        1 / 24: "h hr hrs hour hours",
        1: "d day days",
        7: "w wk wks week weeks",
        30.44: "mo month months",
        365.25: "y yr yrs year years",
    }.items()
    for word in words.split()
}
BACKWARDS, FORWARDS = _set("ago before prior earlier pre"), _set("after later post")
