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
        "last then reference ref py ly < this current now today cy ty < next proposed",
        "zero < first one < second two < third three < fourth four < fifth five < sixth six"
        " < seventh seven < eighth eight < ninth nine < tenth ten < eleven < twelve < last",
        "i < ii < iii < iv < v < vi < vii < viii < ix < x < xi < xii",
        "never < rarely seldom < sometimes occasionally < often usually < always",
        "morning am < noon midday < afternoon pm < evening < night",
        "none zero < low small < medium mid moderate < high large",
        "no n false f off absent disabled inactive without < yes y true t on present enabled active"
        " with",
        "train training < validation < test production serving",
        "source champion < target challenger",
    )
]
# What may be joined to a word that all labels share: precovid, covid, postcovid.
AFFIXES = _scale("pre old before no non un < - < post new after")
FIRST = _set(_EARLY)
LAST = _set(f"{_LATE} treatment treated treat test variant variation intervention experimental")

# A control's names, from the plainest down.
CONTROLS = _set(
    """control controls ctrl cntrl cntl ctl placebo holdout holdback sham kontrolle kontrollgruppe
    controle contrôle controllo témoin"""
)
UNTREATED = _set(
    """baseline untreated unexposed none nothing vehicle saline waitlist waitinglist comparison
    comparator reference usualcare standardcare standardofcare soc treatmentasusual tau
    businessasusual bau statusquo sugarpill pbo mock dmso wildtype wt psa"""
)
USUAL = _set("default standard usual original")
NEGATIONS = _set("no not non without")
# "No answer" is not the lack of a treatment.
UNKNOWN = _set("noanswer noresponse nodata notknown notstated notreported notapplicable notsure")
FILLERS = _set("group arm condition cohort sample period the")

CYCLES = [
    _scale(text)
    for text in (
        """january jan januar janvier janv enero ene janeiro gennaio
        < february feb februar février févr febrero fevereiro febbraio
        < march mar märz mär mrz mars marzo março < april apr avril avr abril abr aprile
        < may mai mayo maio maggio < june jun juni juin junio junho giugno
        < july jul juli juillet juil julio julho luglio < august aug août agosto ago
        < september sep sept septembre septiembre setembro settembre
        < october oct oktober okt octobre octubre outubro ottobre
        < november nov novembre noviembre novembro
        < december dec dezember dez décembre déc diciembre dic dezembro dicembre""",
        "monday mon < tuesday tue tues < wednesday wed < thursday thu thur thurs < friday fri"
        " < saturday sat < sunday sun",
    )
]
# A year has winter at both ends.
SEASONS = [
    _scale("winter < spring < summer < autumn fall"),
    _scale("spring < summer < autumn fall < winter"),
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
BELOW, ABOVE = _set("< ≤ under below less up"), _set("> ≥ over above more older plus")
JOINTS = _set("to and or than")
BACKWARDS, FORWARDS = _set("ago before prior earlier pre"), _set("after later post")
