"""What the social party's index and records hold on some people. Nothing is changed."""

from sparsefed.config.schema import Config
from sparsefed.jobs.about.report import Report
from sparsefed.jobs.forget.social_party import records_of
from sparsefed.jobs.welcome import Users, distinct_users
from sparsefed.party.social.series.stored_member import StoredMember

INDEX = "The platform's index of members"
MEMBER = "That you are a member, with codes made from your id by which a shop can match you."
FRIENDS = "Who your friends are. Only their number is shown, as the rest is about them too."
ASKED = "That this shop asked what your friends like, which is allowed only once."
VOTED = "That this shop sent your taste group, encrypted, to be counted for your friends."
BALLOT = "Your taste group at this shop, encrypted. The platform cannot read it."
REPLY = (
    "A rough count of your friends' tastes, encrypted, until this shop confirms that it has it. "
    "The platform cannot read it."
)
ERASED = "A scrambled form of your id, kept since your erasure, so that it is never asked twice."


def about(config: Config, users: Users) -> list[Report]:
    """A report for each user."""
    records = records_of(config)
    given = distinct_users(users, records.settings())
    return [_report(user, its) for user, its in zip(given, records.about(given), strict=True)]


def _report(user: str, member: StoredMember) -> Report:
    report = Report(user, member.found)
    if member.is_member:
        report.add(INDEX, MEMBER)
        report.add(INDEX, FRIENDS, member.friends)
    for series in member.series:
        facts = {
            ERASED: series.erased,
            ASKED: series.asked,
            VOTED: series.voted,
            BALLOT: series.has_ballot,
            REPLY: series.has_reply,
        }
        report.add_those_stored(f"The records of the shop {series.peer}", facts)
    return report
