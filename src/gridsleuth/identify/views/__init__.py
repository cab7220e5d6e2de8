"""The ways of looking at a disturbance, each listed once."""

from gridsleuth.identify.views.jump import JUMP
from gridsleuth.identify.views.level import LEVEL
from gridsleuth.identify.views.reclosing import RECLOSING
from gridsleuth.identify.views.sag import SAG
from gridsleuth.identify.views.settled import SETTLED
from gridsleuth.identify.views.view import View

__all__ = ["JUMP", "LEVEL", "RECLOSING", "SAG", "SETTLED", "VIEWS", "View"]

VIEWS: list[View] = [SETTLED, JUMP, RECLOSING, SAG, LEVEL]
