"""Items at work: statements, guards on runs, and the duties that triggers bring."""
