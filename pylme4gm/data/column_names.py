"""What a column's name says that it holds, where the layout of the rows cannot tell."""

import re

_SITE = re.compile(
    r"(?i)site|cent(er|re)|clinic|hosp|clust|practice|school|class|village|communit|household|herd|countr|region"
    r"|therapist|district|facilit|investigator|\b(invid|ward|study)\b"
)
_SUBJECT = re.compile(r"(?i)`?(u?subj(ect)?|pat(ient)?|participant|person|pt|p|(?=id))[ ._]?(id|no|num(ber)?|code)?`?")
_VISIT = re.compile(
    r"(?i)vis|week|wk|month|day|time|period|cycle|year|wave|occasion|session|tpt|assess|follow|exam|round|date|^(t|fu|ady|adt)$"
)


def names_subjects(name: str) -> bool:
    """Whether it is a name such as USUBJID, patient or id."""
    return bool(_SUBJECT.fullmatch(name)) and name.casefold() != "p"


def names_sites(factor: str) -> bool:
    """Whether a grouping factor, or each part of one such as country:site, is named as a group of subjects."""
    return all(
        _SITE.search(part) and not re.search("(?i)subj|patient|participant|person", part) for part in factor.split(":")
    )


def names_a_time(name: str) -> bool:
    """Whether it is a name such as AVISIT, week or t."""
    return bool(_VISIT.search(name))
