"""Self-contained HTML reports: the verdict first, then the evidence."""

from orchestrator.report.page import write_page
from orchestrator.report.study import write_report

__all__ = ["write_page", "write_report"]
