"""What distinguishes each cluster."""

from gpucluster.report.description import Cluster, Description, Level, Phase, Trait, Value
from gpucluster.report.explanation import describe

__all__ = ["Cluster", "Description", "Level", "Phase", "Trait", "Value", "describe"]
