"""Which proposers serve a method, in the order in which their offers are taken."""

from gp_inverse.learning.proposing.blind import Blind
from gp_inverse.learning.proposing.cover import Cover
from gp_inverse.learning.proposing.descend import Descend
from gp_inverse.learning.proposing.edge import Edge
from gp_inverse.learning.proposing.follow import Follow
from gp_inverse.learning.proposing.interface import Proposer
from gp_inverse.learning.proposing.prospect import Prospect
from gp_inverse.learning.proposing.reach import Reach
from gp_inverse.learning.proposing.refine import Refine
from gp_inverse.learning.proposing.restart import Restart
from gp_inverse.learning.proposing.swap import Swap
from gp_inverse.learning.proposing.twin import Twin
from gp_inverse.surrogates.interface import Surrogate


def proposers_for(surrogate: Surrogate, *, validates: bool, explore: int) -> list[Proposer]:
    """Under the paper's stop rule, which `validates` nothing, its methods only refine."""
    is_eager, team = surrogate.explores_throughout, list[Proposer]()
    if validates:
        team += [Blind(), Twin()] if surrogate.smooths_scatter else [Blind()]
    if validates or is_eager:
        team += [
            Follow(),
            Swap(),
            *[Reach(), Prospect()] * validates,
            Descend(),
            Cover(is_eager=is_eager),
        ]
    team += [Restart(surrogate, explore)] * (is_eager or explore > 0)
    return [proposer for proposer in [*team, Edge()] if proposer.is_on] + [Refine()]
