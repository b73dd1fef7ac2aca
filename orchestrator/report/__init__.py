"""What a study found, and its self-contained HTML report: the verdict first, then the evidence."""
