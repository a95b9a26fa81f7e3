"""The benchmarks behind `make bench`. Every figure is a ratio of things measured side by side."""
