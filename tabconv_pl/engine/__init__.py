"""The compiled engine: a table model's graph as native programs."""

from tabconv_pl.engine.compiled import Engine, compile

__all__ = ["Engine", "compile"]
