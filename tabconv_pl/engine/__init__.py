"""The compiled engine: a table model's graph as native programs."""

from tabconv_pl.engine.compiled import Engine, compile, compile_layer

__all__ = ["Engine", "compile", "compile_layer"]
