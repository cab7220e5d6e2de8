"""Steady readings against the model's own state. An event here is something that the model lacks."""

from gridsleuth.identify.views.view import View
from gridsleuth.settings import Settings


class Level(View):
    authority = 2

    def response(self, settings: Settings) -> str:
        return "level" if settings.response == "field" else settings.response


LEVEL: View = Level()
