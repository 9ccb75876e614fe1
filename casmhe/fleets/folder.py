"""The output folder: a result for each log, and a record of what it came from."""

import hashlib
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

from casmhe.errors import InputError
from casmhe.io.files import read_json, replacing, write_json
from casmhe.io.tables import write_csv

RECORDS = ".records"
SUMMARY = "summary.csv"
OUTDATED = ".outdated"


class Folder:
    def __init__(self, out: Path, logs: list[Path]) -> None:
        self._out, self._inputs = out, {log.resolve() for log in logs}
        if (out / SUMMARY).resolve() in self._inputs:
            raise InputError(f"the log {out / SUMMARY} would be overwritten by the summary; choose another --out")
        stems = Counter(_stem(log).lower() for log in logs)
        self.names = {log: self._name(log, stems[_stem(log).lower()] == 1) for log in logs}

    def finished(self, log: Path, fingerprint: str) -> dict[str, Any] | None:
        """Return the log's line of the summary, if its result is there and comes from the same input and settings."""
        record, result = self._record(self.names[log]), self._out / self.names[log]
        whole = result.is_file() and result.stat().st_size == record.get("bytes")
        return record.get("summary") if whole and record.get("fingerprint") == fingerprint else None

    def store(self, log: Path, fingerprint: str, result: bytes, summary: dict[str, Any]) -> None:
        path, claim = self._record_path(self.names[log]), {"kind": "record", "format_version": 1, "log": str(log)}
        write_json(path, claim)  # first, so that a run cut short leaves no result under an outdated record
        with replacing(self._out / self.names[log], binary=True) as file:
            file.write(result)
        known = {name: value for name, value in summary.items() if value == value}  # JSON has no NaN
        write_json(path, claim | {"fingerprint": fingerprint, "bytes": len(result), "summary": known})
        self._outdated(self.names[log]).unlink(missing_ok=True)

    def store_summary(self, columns: dict[str, Any]) -> None:
        write_csv(self._out / SUMMARY, columns)
        self._outdated(SUMMARY).unlink(missing_ok=True)

    def mark_outdated(self, log: Path) -> None:
        """Rename the log's earlier result, which must not pass for this run's."""
        if self._record(self.names[log]).get("log") == str(log):
            self._rename_as_outdated(self.names[log])

    def mark_summary_outdated(self) -> None:
        self._rename_as_outdated(SUMMARY)

    def _rename_as_outdated(self, name: str) -> None:
        if (path := self._out / name).is_file() and path.resolve() not in self._inputs:
            with suppress(OSError):  # the folder cannot be written, which the run reports anyway
                path.replace(self._outdated(name))

    def _outdated(self, name: str) -> Path:
        return self._out / (name + OUTDATED)

    def _name(self, log: Path, unique: bool) -> str:
        """Name a result after its log; with a hash of the log's path, if another log or file has that name."""
        plain, hashed = f"{_stem(log)}.csv", f"{_stem(log)}-{hashlib.sha256(bytes(log)).hexdigest()[:8]}.csv"
        if self._record(plain).get("log") == str(log):
            return plain
        taken = plain.lower() == SUMMARY or (self._out / plain).exists() or self._record(hashed)
        return plain if unique and not taken else hashed

    def _record_path(self, name: str) -> Path:
        return self._out / RECORDS / f"{name}.json"

    def _record(self, name: str) -> dict[str, Any]:
        try:
            return read_json(self._record_path(name), "record", 1)[0]
        except InputError:
            return {}


def _stem(log: Path) -> str:
    return Path(log.name.removesuffix(".gz")).stem[:150]
