"""Steady readings against the model's own state. An event here is something that the model lacks."""

from gridsleuth.identify.views.view import View


class Level(View):
    authority = 2


LEVEL: View = Level()
