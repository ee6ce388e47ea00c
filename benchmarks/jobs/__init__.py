"""What is timed. Each job runs in a process of its own, and takes and returns JSON values."""
