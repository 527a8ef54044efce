"""Verification: works the stored figures out again from their evidence, and names each that differs."""

from daemon.ledger.commands.stored_ledger import StoredLedger
from daemon.ledger.commands.verification.findings import Report
from daemon.ledger.commands.verification.sealed import check_seals
from daemon.ledger.commands.verification.steps import check_steps


def verify(ledger: StoredLedger, start: int, end: int) -> Report:
    """Checks the span's latest figures, and the whole of each seal that the span touches."""
    report = Report()
    check_seals(ledger, start, end, report)
    check_steps(ledger, start, end, report)
    report.findings = list({str(finding): finding for finding in report.findings}.values())
    return report
