"""Many targets in one job: finding them, analysing each, and gathering the table."""
