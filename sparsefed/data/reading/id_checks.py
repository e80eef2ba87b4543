"""Warnings and refusals of ids that can be read, but are probably not what the user means."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from sparsefed.data import phones
from sparsefed.data.faults import Public
from sparsefed.data.reading.table import Table, matching, shown
from sparsefed.data.user_ids import IdRule

_ROUNDED_BY_A_SPREADSHEET = r"^\d([.,]\d+)?[Ee]\+\d\d$"
# Among plain integers, these are probably a missing value or a number that was formatted.
_ODD_AMONG_INTEGERS = r"(?i)^(-|n/?a|nan|null|none|\\N|\d{1,3}([,.\x{a0}]\d{3})+|[０-９]+)$"
# Only an id with a capital, a sign outside ASCII or a final `.0` can be another one respelt.
_MAY_BE_RESPELT = r"[^ -@\[-~]|\.0*$"


class Doubted(NamedTuple):
    """Those of a column's distinct ids that are not plainly of the kind in ``data.user_ids``."""

    column: np.ndarray  # the code in each row
    distinct: int  # how many different ids the whole column has
    codes: np.ndarray
    texts: list[str]
    evened: list[str]

    def rows_of(self, at: int) -> np.ndarray:
        return np.asarray(self.column == self.codes[at])


def check_kind(table: Table, role: str, rule: IdRule, ids: Doubted) -> None:
    """Refuse ids that show a wrong key, and warn of others that are not of the stated kind."""
    are_phones = rule.kind == "phone" and not rule.hashed
    if are_phones:
        _warn_of_ambiguous_phones(table, role, rule, ids)
    # Parsing a number is slow, and one that was rewritten is known to be a number.
    unproven = (at for at, id_ in enumerate(ids.texts) if not are_phones or id_ == ids.evened[at])
    odd = [at for at in unproven if not rule.fits(ids.texts[at])]
    if not odd:
        return
    if rule.hashed:
        cause = "is not a SHA-256 in 64 hex digits. Correct it, or set data.hashed_ids=false."
        raise table.refusal(ids.rows_of(odd[0]), f"the {role} id {cause}")
    for at in odd if rule.kind == "phone" and rule.region is None else ():
        if phones.lacks_country(ids.texts[at]):
            cause = "has no country code. Set data.phone_region to its country, such as GB."
            raise table.refusal(ids.rows_of(at), f"the {role} id {cause}")
    noun = "e-mail address" if rule.kind == "email" else "phone number"
    table.warn_once(
        role,
        "%s: this %s id is no %s, which holds for %d of %d. Check data.user_ids.",
        *(table.place(ids.rows_of(odd[0]).argmax()), Public(role), Public(noun)),
        *(len(odd), ids.distinct),
    )


def _warn_of_ambiguous_phones(table: Table, role: str, rule: IdRule, ids: Doubted) -> None:
    """Warn of the first number that has two readings, or that only ``data.mend_phones`` reads."""
    for at, text in enumerate(ids.texts):
        reading = phones.mended(text, rule.region)
        is_misread = not rule.mends_phones and reading.text != text
        if not (reading.is_ambiguous or is_misread):
            continue
        advice = "With data.mend_phones off, as in an older series, it is not mended. " * is_misread
        table.warn_once(
            role,
            "%s: the phone number %s is ambiguous, as it may have lost a plus sign or gained .0, "
            "and was read as %s. %sExport the numbers as text, with a plus sign and country code.",
            *(table.place(ids.rows_of(at).argmax()), shown(text), shown(ids.evened[at])),
            Public(advice),
        )
        return


def warn_of_lookalikes(table: Table, role: str, ids: pa.Array) -> None:
    """Warn of distinct ids that look rounded, misspelt or formatted. They stay as they are."""
    name, noun = table.name, Public(role)
    if 2 * (pc.sum(pc.ascii_is_decimal(ids)).as_py() or 0) > len(ids):
        for odd in ids.filter(pc.match_substring_regex(ids, _ODD_AMONG_INTEGERS))[:1]:
            table.warn_once(
                role,
                "%s: '%s' is read as a %s id, since ids are text, though most are plain integers.",
                *(name, shown(odd.as_py()), noun),
            )
    if not len(ids) or not matching(ids, _MAY_BE_RESPELT + r"|e\+").any():
        return
    for rounded in ids.filter(pc.match_substring_regex(ids, _ROUNDED_BY_A_SPREADSHEET))[:1]:
        table.warn_once(
            role,
            "%s: %s ids such as %s look rounded by a spreadsheet. Export that column as text.",
            *(name, noun, rounded.as_py()),
        )
    folded = pc.utf8_lower(pc.utf8_normalize(ids, "NFKC"))
    folded = pc.replace_substring_regex(folded, r"\.0*$", "")
    codes = pc.dictionary_encode(folded).indices.to_numpy()
    if len(alike := np.flatnonzero(np.bincount(codes) > 1)):
        one, other = (shown(ids[at].as_py()) for at in np.flatnonzero(codes == alike[0])[:2])
        advice = ", or for addresses set data.user_ids=email" * ("@" in one)
        table.warn_once(
            role,
            "%s: '%s' and '%s' are different %ss, since ids are compared as text, letter case "
            "included. If they are one, correct the file%s.",
            *(name, one, other, noun, Public(advice)),
        )
    elif matching(ids, r"^\d+\.0$").all():
        table.warn_once(
            role,
            "%s: every %s id ends in .0, like %s. Ids are text, so it does not match %s elsewhere.",
            *(name, noun, ids[0].as_py(), ids[0].as_py()[:-2]),
        )
