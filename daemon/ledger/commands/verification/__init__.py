"""`iesd ledger --verify`: recomputes the stored figures from their evidence, and names each that differs.

findings   What is reported, and the comparisons that all checks share
entries    One entry against its evidence and its revisions
steps      Each step of a span, its link to the step before, and its series
sealed     The hash chain of the seals
"""

from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.commands.verification.findings import VerificationReport
from daemon.ledger.commands.verification.sealed import check_seals
from daemon.ledger.commands.verification.steps import check_steps


def verify(ledger: StoredLedger, start: int, end: int) -> VerificationReport:
    """Checks the span's latest figures, and the whole of each seal that the span touches."""
    report = VerificationReport()
    check_seals(ledger, start, end, report)
    check_steps(ledger, start, end, report)
    report.findings = list({str(finding): finding for finding in report.findings}.values())
    return report
