"""Throw-away servers and connections to them, for the tests and the benchmarks."""

from harness.cluster import ROOT, Cluster, pg_config
from harness.session import Session

__all__ = ["ROOT", "Cluster", "Session", "pg_config"]
