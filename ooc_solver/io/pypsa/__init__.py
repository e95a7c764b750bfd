"""Read PyPSA networks, and write answers into them. PyPSA builds the model, which `io.linopy` then reads."""

from ooc_solver.io.pypsa.files import open_network, read_network, write_network
from ooc_solver.io.pypsa.reading import NetworkSource, from_pypsa

__all__ = ["NetworkSource", "from_pypsa", "open_network", "read_network", "write_network"]
