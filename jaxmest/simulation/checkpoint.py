"""A study's finished replicates on disk, in the format of saved results."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from jaxmest.errors import DataError
from jaxmest.inference.storage import Saveable, load
from jaxmest.simulation.study import Record
from jaxmest.simulation.tally import Tally

VERSION = 1
# Writing takes no more than about one part in this many of a study's time.
_WORK_PER_WRITE = 20


@dataclass(frozen=True)
class Checkpoint(Saveable):
    """The replicates of a study so far. `jm.simulate` resumes from it.

    Attributes:
        identity: What must be the same in a study that resumes, by what a message calls it.
        records: For each setting, each estimator's results. A status of −1 marks one yet to run.
    """

    version: int
    identity: Mapping[str, str]
    records: Sequence[Sequence[Record]]


class CheckpointFile:
    """Keeps the tallies of each setting and estimator in a file."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        identity: Mapping[str, str],
        tallies: Sequence[Sequence[Tally]],
    ) -> None:
        self._path, self._identity, self._tallies = Path(path), identity, tallies
        self._due = 0.0

    def refusal(self, reason: str) -> DataError:
        return DataError(
            f"{self._path} is the checkpoint of another study: {reason}. It is left as it is. Give "
            "another file, or delete that one to start again."
        )

    def resume(self) -> bool:
        """Fill the tallies from the file, if there is one."""
        # Path.exists would raise for a name that the system refuses, which `save` explains.
        is_blank = os.path.isfile(self._path) and not self._path.stat().st_size
        if is_blank or not os.path.exists(self._path):
            Checkpoint(VERSION, self._identity, self._records()).save(self._path)
            return False
        try:
            found = load(self._path)
        except DataError as error:
            raise DataError(
                f"The checkpoint {self._path} cannot be read, and is left as it is. Give another "
                f"file, or delete that one to start again. The cause: {error}"
            ) from error
        if not isinstance(found, Checkpoint):
            raise DataError(
                f"{self._path} holds a saved {type(found).__name__}, and is not a checkpoint. It "
                "is left as it is. Give another file."
            )
        if found.version != VERSION:
            raise DataError(
                f"The checkpoint {self._path} has version {found.version}, and this jaxmest reads "
                f"version {VERSION}. It is left as it is. Upgrade jaxmest, or give another file."
            )
        for name, own in self._identity.items():
            if found.identity.get(name) != own:
                raise self.refusal(f"it differs in {name}")
        count = max(len(record.status) for records in found.records for record in records)
        if count > len(self._tallies[0][0].status):
            raise self.refusal(f"it holds {count:,} replicates, which is more than are asked for")
        for tallies, records in zip(self._tallies, found.records, strict=True):
            for tally, record in zip(tallies, records, strict=True):
                tally.restore(record)
        return True

    def _records(self) -> list[list[Record]]:
        def so_far(tally: Tally) -> Record:
            return tally.record(np.flatnonzero(~tally.is_pending).max(initial=-1) + 1)

        return [list(map(so_far, tallies)) for tallies in self._tallies]

    def save(self) -> None:
        began = time.monotonic()
        Checkpoint(VERSION, self._identity, self._records()).save(self._path)
        self._due = began + _WORK_PER_WRITE * (time.monotonic() - began)

    def save_if_due(self) -> None:
        if time.monotonic() >= self._due:
            self.save()
