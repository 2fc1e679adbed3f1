"""One control structure: a tuple of names that knows its setpoints."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

from controlsim.model.types import Array
from controlsim.results.solution import Solution
from controlsim.rto.structures.holding import Holding
from controlsim.rto.structures.local import Policy
from controlsim.rto.structures.study import Study

if TYPE_CHECKING:
    pass


class Structure(tuple[str, ...]):
    """The names of the controlled variables, as `rank_structures` gives them. It is a tuple in every respect."""

    _study: Study
    _holding: Holding
    _policy: Policy | str
    _nominal: Array

    @classmethod
    def _of(
        cls, names: Iterable[str], study: Study, holding: Holding, policy: Policy | str, nominal: Array
    ) -> "Structure":
        structure = cls(names)
        structure._study, structure._holding, structure._policy, structure._nominal = (
            study,
            holding,
            policy,
            nominal,
        )
        return structure

    @property
    def held(self) -> tuple[str, ...]:
        """The active limits and fixed values, which are held as well."""
        return tuple(self._study.names(self._study.held))

    @property
    def nominal(self) -> Solution:
        """The steady state at the setpoints with no disturbance: the optimum, less any back-off."""
        return Solution(self._study.catalogue, self._nominal)
