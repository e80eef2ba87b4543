"""Phone numbers in the form +442079460958, however an export has written them.

A served model imports this, so the phonenumbers library is imported only where it is used.
"""

import re
from functools import cache
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from phonenumbers import PhoneNumber

# The library would also find a number in "guest 2079460958", and make two users one.
_DIGITS_AND_MARKS = re.compile(r"(?:'|tel:)?([+＋\d\s()./\-\u2010-\u2015\u202a-\u202e]{4,40})")
# A number that went through a column of floating-point numbers.
_ENDS_LIKE_A_FLOAT = re.compile(r"('?\+?[1-9]\d{6,14})\.00?")
# No country code begins with 0, or stands in brackets of its own.
_MAY_LACK_PLUS = re.compile(r"(?:'|tel:)?([1-9][\d\s()./-]{6,39})")


class Reading(NamedTuple):
    """A number with any lost plus sign put back, and whether it could be another number too."""

    text: str
    is_ambiguous: bool = False


def lacks_country(text: str) -> bool:
    """Whether this could be a phone number, if its country were known."""
    return bool(_DIGITS_AND_MARKS.fullmatch(text)) and not re.search("[+＋]", text)


def e164(text: str, region: str | None) -> str | None:
    """A phone number in the form +442079460958, or None if the text is not one."""
    number = _formatted(text, region)
    # After a doubled prefix, a second reading would give yet another number.
    return number if number in (None, text) or _formatted(str(number), region) == number else None


def mended(text: str, region: str | None) -> Reading:
    """Undo what spreadsheets do to a number: they drop its plus sign, or add ``.0``."""
    if as_float := _ENDS_LIKE_A_FLOAT.fullmatch(text):
        text = as_float[1]
    if region is None or not (bare := _MAY_LACK_PLUS.fullmatch(text)):
        return Reading(text)
    import phonenumbers

    with_plus = f"+{bare[1]}"
    international, national = _parsed(with_plus, None), _parsed(text, region)
    if international in (None, national) or not phonenumbers.is_valid_number(international):
        return Reading(text)
    if national is None or not phonenumbers.is_valid_number(national):
        return Reading(with_plus, is_ambiguous=national is not None)
    # Both numbers could exist. Digits that begin with the region's own code have probably lost
    # their plus sign, unless they are just how that region writes the national number.
    has_own_code = international.country_code == national.country_code
    usual_form = phonenumbers.format_number(national, phonenumbers.PhoneNumberFormat.NATIONAL)
    if re.sub(r"\D", "", usual_form) == re.sub(r"\D", "", text):
        return Reading(text, is_ambiguous=has_own_code)
    return Reading(with_plus if has_own_code else text, is_ambiguous=True)


@cache
def finished_patterns() -> tuple[str, str]:
    """Two patterns that tell, without the library's slow parser, that ``e164`` changes nothing.

    Such a number matches the first, which knows each country's lengths, and not the second, which
    knows the prefixes that are dialled only inside a country.
    """
    import phonenumbers

    lengths, prefixes = [], []
    for code, regions in phonenumbers.COUNTRY_CODE_TO_REGION_CODE.items():
        plan = phonenumbers.PhoneMetadata.metadata_for_region_or_calling_code(code, regions[0])
        assert plan is not None and plan.general_desc is not None
        lengths += [f"{code}[0-9]{{{length}}}" for length in plan.general_desc.possible_length]
        prefixes.append(f"{code}(?:{plan.national_prefix_for_parsing or 0})")
    return rf"^\+(?:{'|'.join(lengths)})$", rf"^\+(?:{'|'.join(prefixes)})"


def _formatted(text: str, region: str | None) -> str | None:
    import phonenumbers

    if (number := _parsed(text, region)) is None:
        return None
    return phonenumbers.format_number(number, phonenumbers.PhoneNumberFormat.E164)


def _parsed(text: str, region: str | None) -> "PhoneNumber | None":
    import phonenumbers

    if not (match := _DIGITS_AND_MARKS.fullmatch(text)):
        return None
    try:
        number = phonenumbers.parse(match[1], region)
    except phonenumbers.NumberParseException:
        return None
    return number if phonenumbers.is_possible_number(number) else None
