"""The crash farm. docs/farm.md describes it."""
