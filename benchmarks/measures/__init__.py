"""The measures. Each asks a `Runner` for jobs, and yields rows of the table."""
