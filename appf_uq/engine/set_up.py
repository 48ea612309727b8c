"""What power flows of one problem share while any of them lives: anchors, factors and readouts."""

from collections.abc import Hashable
from functools import cached_property
from weakref import WeakValueDictionary

from appf_uq.engine.circuit.network import Network
from appf_uq.engine.outputs import Outputs
from appf_uq.engine.solvers.problem import Problem
from appf_uq.engine.solvers.tiled import PackedCircuits
from appf_uq.grid.targets import Target
from appf_uq.jit.lanes import Array


class SetUp:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._outputs: dict[bytes, Outputs] = {}

    def outputs(self, watched: Array) -> Outputs:
        return self._outputs.setdefault(watched.tobytes(), Outputs(self.problem, watched))

    @cached_property
    def circuits(self) -> PackedCircuits:
        return PackedCircuits(self.problem, whole_jacobian=True)


_living: WeakValueDictionary[Hashable, SetUp] = WeakValueDictionary()


def set_up(
    network: Network,
    targets: tuple[Target, ...],
    nominal: Array | None,
    tol_pu: float,
    mismatch_pu: float,
) -> SetUp:
    key = network, targets, nominal is None or nominal.tobytes(), tol_pu, mismatch_pu
    return _living.get(key) or _living.setdefault(
        key, SetUp(Problem(network, targets, nominal, tol_pu=tol_pu, mismatch_pu=mismatch_pu))
    )
