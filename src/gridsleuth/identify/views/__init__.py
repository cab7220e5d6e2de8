"""The ways of looking at a disturbance, each listed once."""

from gridsleuth.identify.views.jump import JUMP
from gridsleuth.identify.views.level import LEVEL
from gridsleuth.identify.views.settled import SETTLED
from gridsleuth.identify.views.view import View

__all__ = ["JUMP", "LEVEL", "SETTLED", "VIEWS", "View"]

VIEWS: list[View] = [SETTLED, JUMP, LEVEL]
