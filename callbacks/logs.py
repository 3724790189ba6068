"""Log what happens after training to the trainer's loggers."""

import logging

from lightning.pytorch import Trainer

log = logging.getLogger("tabconv_pl.callbacks")


class RunLog:
    """Steps count on from the trainer's, so that no axis goes backwards."""

    def __init__(self, trainer: Trainer) -> None:
        self.loggers, self.offset = trainer.loggers, trainer.global_step

    def write(self, scalars: dict[str, float], step: int = 0) -> None:
        for logger in self.loggers:
            try:
                logger.log_metrics(scalars, step=self.offset + step)
                logger.save()
            except Exception as error:  # whatever a logger does, the conversion is worth more
                log.warning("%s could not log: %s", type(logger).__name__, error)
