"""An iterate as a solution of the model."""

from ooc_solver.ipm.state import Iterate
from ooc_solver.model.problem import Segment
from ooc_solver.model.solution import Values
from ooc_solver.runtime.reader import VectorReader
from ooc_solver.transforms.standard import StandardForm


class IterateReader(VectorReader):
    def read(self, segment: Segment) -> Iterate:
        return Iterate(*self.arrays(segment))


class IterateSolution:
    def __init__(self, form: StandardForm, reader: IterateReader) -> None:
        self._form, self._reader = form, reader

    def read(self, segment: Segment) -> Values:
        iterate = self._reader.read(segment)
        return self._form.unscaled(segment.class_index, iterate.x, iterate.y, iterate.z)
