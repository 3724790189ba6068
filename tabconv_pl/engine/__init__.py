"""The compiled engine: a network's operators as native programs."""

from tabconv_pl.engine.compiled import Engine, compile, compile_for

__all__ = ["Engine", "compile", "compile_for"]
