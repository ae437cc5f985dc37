"""The twin of a plant."""

from pyident.plants.simulator import Simulator

twin_of = Simulator.twin
