"""Timing and simulation studies; see docs/performance.md and docs/validation.md."""
