"""Questions that take many runs, or a closer look at one. Each study has a module of its own."""
