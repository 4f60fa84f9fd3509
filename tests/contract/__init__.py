"""One table of method, kind of problem and property. docs/testing.md says how to add a row."""
