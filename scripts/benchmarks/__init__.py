"""The parts of scripts/benchmark.py. Each yields sections of docs/performance.md."""
