"""What a dispatcher that starts by iterating may come to need."""

from . import costs, policy
from .costs import Kind
from .dispatcher import Dispatcher
from .policy import FASTER_ROUTES, Action

_SLOW_STEPS = 2000


def forecast(dispatcher: Dispatcher) -> dict[Kind, float]:
    """The route that a slow iteration would be left for, with its memory. Builds nothing."""
    planner, survey = dispatcher.planner, dispatcher.planner.survey
    if survey is None or planner.last_kind is not None:
        return {}
    while decision := policy.decide(
        survey.estimates,
        planner.remaining(FASTER_ROUTES),
        dispatcher.problem.resources.memory.fits,
        staying_work=_SLOW_STEPS * costs.step_work(survey.estimates),
        jacobi_steps=_SLOW_STEPS,
    ):
        if decision.action is Action.BUILD:
            return {decision.option.kind: decision.option.memory}
        try:
            survey.learn(decision)
        except MemoryError:
            break
    return {}
