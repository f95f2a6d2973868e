"""The ends of a branch along which the model makes no sense, such as a negative fecundity."""

from contextlib import suppress

from ...base.errors import InputError, NumericalError
from ...numerics.arclength import CurvePoint
from .manifold import Manifold
from .path import Path, Segment, stuck

_STRIDE = 12  # nodes between two checks, each of which costs as much as a step


def cut_at_faults(manifold: Manifold, path: Path) -> None:
    """Drop such ends, and give the fault as the reason why the branch stops."""
    for side, step in ((1, 1), (0, -1)):
        arm = range(path.origin, len(path.nodes) if side else -1, step)
        faulty = next((i for i in [*arm[_STRIDE::_STRIDE], arm[-1]] if _fault(manifold, path.nodes[i])), None)
        if faulty is None:
            continue
        while faulty != path.origin and _fault(manifold, path.nodes[faulty - step]):
            faulty -= step
        reason = _fault(manifold, path.nodes[faulty])
        if faulty != path.origin:
            path.nodes[faulty] = _last_sound(manifold, path.segment(faulty - side), side)
        path.ends[side] = stuck(path.curve, path.nodes[faulty], reason)
        path.nodes = path.nodes[: faulty + 1] if side else path.nodes[faulty:]


def _last_sound(manifold: Manifold, segment: Segment, faulty: float) -> CurvePoint:
    """By bisection. `faulty` is the share of the end that is not sound."""
    sound, node = 1 - faulty, segment.at(1 - faulty)
    with suppress(NumericalError):  # the branch then ends a little sooner
        for _ in range(12):
            middle = segment.at(share := (sound + faulty) / 2)
            sound, faulty, node = (
                (sound, share, node) if _fault(manifold, middle) else (share, faulty, middle)
            )
    return node


def _fault(manifold: Manifold, node: CurvePoint) -> str:
    point = manifold.point(node.y)
    for population in point.steady.definition.populations:
        if point.unknowns[population.first_input] < 0 and not point.absent:
            return f"{population.name} would be negative beyond"
    try:
        point.check()
    except (InputError, NumericalError) as error:
        return f"beyond it, {error}"
    return ""
