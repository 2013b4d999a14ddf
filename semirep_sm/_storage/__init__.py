"""The file format of a saved fit. docs/saving.md describes it."""
