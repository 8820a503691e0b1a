"""The figures of docs/figures/drift.md."""
