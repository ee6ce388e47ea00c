"""The versions of the stored formats that more than one layer reads."""

SUMMARY_FORMAT = 1
