"""Scripts for `isolated`. They import nothing from fem_on, so as to start quickly."""
