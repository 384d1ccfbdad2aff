"""Model files, scenarios and the report. They are public as ``rc.read_study`` and ``rc.report``."""
