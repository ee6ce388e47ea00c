"""The process and its ranks: launching, compiling, signals and shared errors."""
